"""What training minimises, frame by frame."""

import functools
import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ldpc.runtime.checks import check_integer, match_choice
from ldpc.runtime.layout import width
from mpmht_jax.core.part import changed, void_unless
from mpmht_jax.core.tile_sizes import Work
from mpmht_jax.core.tracing import LINKS_KEPT, traced
from mpmht_jax.link.link import Link, frame_bytes
from mpmht_jax.link.measured_gains import with_measured_gains
from mpmht_jax.link.transmission import frame_inputs, send
from mpmht_jax.link.user_groups import by_user
from mpmht_jax.receiver.decoder import Decoder
from mpmht_jax.receiver.front_end import views_of
from mpmht_jax.receiver.pass_weights import by_iteration, first_iterations
from mpmht_jax.receiver.passes import decide, decodes_itself, detect_frames, receiver_keys
from mpmht_jax.receiver.precision import highest_snr, precisely
from mpmht_jax.receiver.receiver import Receiver, ReceiverBank, Receivers, one_receiver
from mpmht_jax.receiver.stages import counted_bits
from mpmht_jax.simulation.groups import in_groups

LOSSES = ("decoder", "cross-entropy")
# A block counts as half an error at this cross-entropy per bit. That is about where blocks that
# will decode part from those that will not, half way through decoding.
_HALF_WAY = 1 / 32


# Belief propagation on a failing block is chaotic: after 12 layered iterations the gradient is
# almost pure noise wherever LLRs are over-confident. Half as many leave the optimum where it is.
# Min-sum hands on a change undamped, so its gradient turns to noise sooner.
_UNROLL, _MIN_SUM_UNROLL = 6, 4


def link_loss(
    key: jax.Array,
    link: Link,
    receiver: Receivers,
    snr_db: ArrayLike,
    loss: str = "decoder",
    *,
    unroll: int | None = None,
) -> jax.Array:
    """The loss `[...]` of the frame of each key, differentiable in the link, receiver and SNR.

    It is NaN for an invalid frame. Like `run_frame`, it takes a few frames at a time.

    Args:
        loss: "decoder", a smooth block error in [0, 1) that is averaged over the users, or
            "cross-entropy", in bits per sent bit, on the LLRs that enter the last decoding.
        unroll: The decoder's iterations; by default at most 6, or 4 of min-sum, and twice as many
            flooding ones, beyond which gradients are mostly noise; or all if each has weights.
    """
    if loss == "bler":
        raise ValueError("loss='bler' has no gradient of its own; give it to mj.train")
    loss = match_choice("loss", loss, LOSSES)
    if unroll is not None:
        unroll = check_integer("unroll", unroll, 1, 1000)
    chosen = one_receiver(receiver)
    key, snr_db = frame_inputs(key, link, snr_db)
    limit = highest_snr(link, [chosen])
    return precisely(lambda x: _link_loss(key, x, link, chosen, loss, unroll), limit, snr_db)


@functools.partial(traced, keep=LINKS_KEPT)
def _link_loss(
    key: jax.Array, snr_db: ArrayLike, link: Link, receiver: Receiver, loss: str, unroll: int | None
) -> jax.Array:
    def losses(keys: jax.Array, snr_db: jax.Array, link: Link, receiver: Receiver) -> jax.Array:
        return frame_losses(keys, link, ReceiverBank((receiver,)), snr_db, loss, unroll)[0]

    link = with_measured_gains(link)
    return in_groups(losses, gradient_group(link), key, snr_db, link, receiver)


def gradient_group(link: Link) -> int:
    """How many frames are differentiated at once."""
    return width(Work.GRADIENT, 3 * frame_bytes(link))


def frame_losses(
    keys: jax.Array,
    link: Link,
    bank: ReceiverBank,
    snr_db: ArrayLike,
    loss: str,
    unroll: int | None,
) -> jax.Array:
    """The loss `[receivers, frames]` of receivers that share one decoder."""
    receivers, decoder = bank.receivers, bank.receivers[0].decoder
    if isinstance(decoder, Decoder) and (unroll or not decodes_itself(link, None)):
        whole = by_iteration(receivers[0].pass_weights)
        depth = unroll or (decoder.iterations if whole else _default_unroll(decoder))
        decoder = changed(decoder, iterations=depth)
        receivers = tuple(
            changed(r, decoder=decoder, pass_weights=first_iterations(r.pass_weights, depth))
            for r in receivers
        )
    sent, seen = send(keys, link, snr_db)
    bank = changed(bank, receivers=receivers)
    own = receiver_keys(keys, (link, bank))
    soft = detect_frames(views_of(seen, link, bank, own), link, bank, own, early_stop=False)
    stacked = jax.tree.map(lambda *xs: jnp.stack(xs), *soft)
    if loss == "cross-entropy":
        losses = counted_bits(link, cross_entropy(stacked.llr, sent.bits[None])).mean((-2, -1))
    else:
        decided = decide(link, decoder, stacked, own, early_stop=False)
        pairs = zip(decided, sent.payloads, strict=True)
        losses = by_user(link, [soft_block_error(x.llr, bits[None]) for x, bits in pairs]).mean(-1)
    return void_unless(~stacked.invalid, losses)


def _default_unroll(decoder: Decoder) -> int:
    layered = _MIN_SUM_UNROLL if decoder.rule.endswith("min-sum") else _UNROLL
    return min(decoder.iterations, layered * (2 if decoder.schedule == "flooding" else 1))


def cross_entropy(llr: jax.Array, bits: jax.Array) -> jax.Array:
    """−log₂ of the probability that each LLR gives to its bit."""
    return jax.nn.softplus(-margins(llr, bits)) / math.log(2)


def soft_block_error(posterior: jax.Array, bits: jax.Array) -> jax.Array:
    """A smooth stand-in `[...]` for "any of `bits[..., k]` is decoded wrongly", in [0, 1).

    It saturates, as a block error does, so that a hopeless block does not outweigh the rest.
    """
    doubt = jax.nn.softplus(-margins(posterior, bits)).mean(-1)
    return doubt / (doubt + _HALF_WAY)


def margins(llr: jax.Array, bits: jax.Array) -> jax.Array:
    """LLRs with the sign turned so that a right decision is positive."""
    return jnp.where(bits != 0, -llr, llr)
