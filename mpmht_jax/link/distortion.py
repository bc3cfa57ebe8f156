"""The error of imperfect transmitters, which passes through the channel as their signal does."""

import jax
import jax.numpy as jnp

from mpmht_jax.link.link import Link
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.draws import complex_normal


def stream_evm(link: Link) -> jax.Array | None:
    """The EVM `[Nt]` of each stream, or None if all transmitters are ideal."""
    values = [user.evm for user in link.users for _ in user.stream_bits]
    if all(x is None for x in values):
        return None
    return jnp.array([0.0 if x is None else x for x in values], float)


def with_sources(amplitudes: jax.Array, key: jax.Array, y: jax.Array, h: jax.Array) -> jax.Array:
    """`y[..., Nr]` with white Gaussian sources of `amplitudes[Nt]` behind `h[..., Nr, Nt]`."""
    sources = complex_normal(key, (*y.shape[:-1], 1, len(amplitudes)))
    return y + (h * scaled(sources, amplitudes)).sum(-1)


def distortion(link: Link, h: jax.Array) -> jax.Array | float:
    """The mean power `[...]` of the transmitters' errors at an antenna."""
    if (evm := stream_evm(link)) is None:
        return 0.0
    return scaled(h.real**2 + h.imag**2, evm**2).sum(-1).mean(-1)
