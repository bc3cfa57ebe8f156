"""From received frames to decoded bits: the stages that counting and training share."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mpmht_jax.link.codes import Decoding
from mpmht_jax.link.link import Link, check_link
from mpmht_jax.link.passes import detect_frames
from mpmht_jax.link.receiver import Lineup, Receiver, Receivers, one_receiver
from mpmht_jax.link.stages import Soft, decode_users, split_users
from mpmht_jax.link.transmission import Frame
from mpmht_jax.parts.own import own_parts
from mpmht_jax.parts.part import void_unless
from mpmht_jax.parts.tracing import LINKS_KEPT, per_shard, traced


class Received(NamedTuple):
    """What a receiver makes of frames. Each field has one entry per user.

    Attributes:
        llr: The scaled LLRs `[..., n]` that enter the last decoding, in codeword order.
        posterior: The decoder's LLRs `[..., k]` of the information bits.
        bits: Its decisions `[..., k]`; the detector's, if the user is uncoded.
    """

    llr: tuple[jax.Array, ...]
    posterior: tuple[jax.Array, ...]
    bits: tuple[jax.Array, ...]


def receive(frame: Frame, link: Link, receiver: Receivers) -> Received:
    """Detect, scale, deinterleave and decode what `transmit` sent, exactly as `simulate` does.

    It is differentiable in the frame and the receiver. The LLRs of an invalid frame are NaN.
    """
    check_link(link)
    if not isinstance(frame, Frame):
        raise ValueError(f"frame={frame!r:.60} is not a Frame; pass what mj.transmit returned")
    held = min(link.coherence, link.vectors)
    shape = (-(-link.vectors // held), held, link.rx)
    if frame.y.shape[-3:] != shape or frame.h.shape[-1] != link.streams:
        raise ValueError(
            f"frame.y has shape {frame.y.shape} and frame.h {frame.h.shape}, but the link has "
            f"[..., {', '.join(map(str, shape))}] and {link.streams} streams; pass the link that "
            "sent the frame"
        )
    return _receive(frame, link, one_receiver(receiver))


@functools.partial(traced, keep=LINKS_KEPT)
def _receive(frame: Frame, link: Link, receiver: Receiver) -> Received:
    batch = frame.y.shape[:-3]

    def whole(x: Any, axes: int) -> jax.Array:
        return jnp.broadcast_to(x, batch + (1,) * (axes - jnp.ndim(x)) + jnp.shape(x)[-axes:])

    return per_shard(
        _receive_frames, (frame.y, whole(frame.h, 4), whole(frame.noise, 2)), link, receiver
    )


def _receive_frames(
    y: jax.Array, h: jax.Array, noise: jax.Array, link: Link, receiver: Receiver
) -> Received:
    batch = y.shape[:-3]
    seen = (x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in (y, h, noise))
    frame = Frame((), jnp.zeros(0), *seen)  # a receiver does not know what was sent
    (soft,) = detect_frames(frame, link, Lineup((receiver,)))
    decided = decide(link, receiver.decoder, soft)
    got = Received(tuple(split_users(link, soft.llr)), *zip(*(x[:2] for x in decided), strict=True))
    llr, posterior = jax.tree.map(lambda x: void_unless(~soft.invalid[:, None], x), got[:2])
    return jax.tree.map(
        lambda x: x.reshape(batch + x.shape[1:]), Received(llr, posterior, got.bits)
    )


def decide(link: Link, decoder: Any, soft: Soft, early_stop: bool = True) -> list[Decoding]:
    """Deinterleave and decode each user's share of one receiver's LLRs."""
    return soft.decided or [x.verdict for x in decode_users(link, decoder, soft, early_stop)]


def decodes_itself(link: Link, decoder: Any) -> bool:
    """Whether the user's own code takes part in decoding. Ours make no NaN of finite LLRs."""
    return bool(own_parts([decoder, link.users]))
