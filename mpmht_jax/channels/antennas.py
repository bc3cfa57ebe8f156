"""What an antenna array does to a channel: correlation of scattered paths, and plane waves."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.runtime.checks import match_choice
from mpmht_jax.signals.broadcasting import amplitude, scaled
from mpmht_jax.signals.draws import complex_normal, split_key

# The correlation between the outermost antennas, at the (receiver, transmitter).
_LEVELS = {
    "downlink": {
        "low": (0.0, 0.0),
        "medium": (0.9, 0.3),
        "medium-a": (0.3874, 0.3),
        "high": (0.9, 0.9),
    },
    "uplink": {
        "low": (0.0, 0.0),
        "medium": (0.9, 0.3),
        "medium-a": (0.3, 0.3874),
        "high": (0.9, 0.9),
    },
}


def checked_level(level: str, direction: str) -> tuple[str, str]:
    """A 3GPP correlation level and a link direction, as the table spells them."""
    direction = match_choice("direction", direction, _LEVELS)
    return match_choice("correlation level", level, _LEVELS[direction]), direction


def level_roots(level: str, direction: str, antennas: int, streams: int) -> tuple[Any, Any]:
    """Square roots of 3GPP's matrices `R[i, j] = r ** ((i - j) / (N - 1)) ** 2` at both ends."""

    def root(r: float, size: int) -> np.ndarray:
        position = np.linspace(0, 1, size)
        # Strong correlation is singular to working precision, where Cholesky fails.
        values, vectors = np.linalg.eigh(r ** (position[:, None] - position) ** 2)
        return (vectors * np.sqrt(values.clip(0))) @ vectors.T

    receive, transmit = _LEVELS[direction][level]
    return root(receive, antennas), root(transmit, streams)


def correlate(white: jax.Array, receive: ArrayLike, transmit: ArrayLike) -> jax.Array:
    """Colour `white[..., Nr, Nt]` with the square roots of the correlation at each end."""
    left, right = (jnp.asarray(root).astype(white.dtype) for root in (receive, transmit))
    return jnp.einsum("ik,...kl,lj->...ij", left, white, right, precision="highest")


def mix(share: ArrayLike, first: jax.Array, rest: ArrayLike, second: jax.Array) -> jax.Array:
    """The sum of two channels, scaled to the powers `share` and `rest`."""
    return scaled(first, amplitude(share)) + scaled(second, amplitude(rest))


def plane_waves(key: jax.Array, shape: tuple[int, ...], antennas: int) -> jax.Array:
    """Responses `[*shape, antennas]` of a half-wavelength line array, each entry of modulus 1.

    Each wave has its own uniform angle and uniform phase.
    """
    angle, phase = jnp.angle(complex_normal(key, (2, *shape, 1)))
    position = np.arange(antennas, dtype=angle.dtype).reshape((1,) * len(shape) + (-1,))
    phase += jnp.pi * jnp.sin(angle) * position
    return jax.lax.complex(jnp.cos(phase), jnp.sin(phase))


def line_of_sight(key: jax.Array, shape: tuple[int, int, int], separate: bool) -> jax.Array:
    """Direct paths `[draws, Nr, Nt]`: of rank one, or from a `separate` direction per stream."""
    draws, antennas, streams = shape
    if separate:
        return plane_waves(key, (draws, streams), antennas).mT
    arrival, departure = split_key(key)
    return plane_waves(arrival, (draws, 1), antennas).mT * plane_waves(
        departure, (draws, 1), streams
    )
