"""What training minimises, frame by frame."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from mpmht_jax.link.link import Link
from mpmht_jax.link.receiver import Receiver
from mpmht_jax.link.reception import receive, split_users
from mpmht_jax.link.transmission import Frame

LOSSES = ("decoder", "cross-entropy")
# A block counts as half an error at this cross-entropy per bit. That is about where blocks that
# will decode part from those that will not, half way through decoding.
_HALF_WAY = 1 / 32


def frame_losses(frame: Frame, link: Link, receivers: Sequence[Receiver], loss: str) -> jax.Array:
    """The loss `[receivers, frames]`, differentiable in the parameters. All share one decoder."""
    receptions = receive(frame, link, receivers, early_stop=False)
    llr = jnp.stack([reception.llr for reception in receptions])
    if loss == "cross-entropy":
        losses = cross_entropy(llr, frame.bits).mean((-2, -1))
    else:
        blocks = [
            soft_block_error(receivers[0].decoder(user.code, own, early_stop=False).llr, payload)
            for user, own, payload in zip(
                link.users, split_users(link, llr), frame.payloads, strict=True
            )
        ]
        losses = jnp.stack(blocks).mean(0)
    return jnp.where(jnp.stack([reception.invalid for reception in receptions]), jnp.nan, losses)


def cross_entropy(llr: jax.Array, bits: jax.Array) -> jax.Array:
    """−log₂ of the probability that each LLR gives to its bit."""
    return jax.nn.softplus(-margins(llr, bits)) / jnp.log(2)


def soft_block_error(posterior: jax.Array, bits: jax.Array) -> jax.Array:
    """A smooth stand-in `[...]` for "any of `bits[..., k]` is decoded wrongly", in [0, 1).

    It saturates, as a block error does, so that a hopeless block does not outweigh the rest.
    """
    doubt = jax.nn.softplus(-margins(posterior, bits)).mean(-1)
    return doubt / (doubt + _HALF_WAY)


def margins(llr: jax.Array, bits: jax.Array) -> jax.Array:
    """LLRs with the sign turned so that a right decision is positive."""
    return jnp.where(bits, -llr, llr)
