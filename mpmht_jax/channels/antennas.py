"""What an antenna array does to a channel: correlation of scattered paths, and plane waves."""

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.checks import check_choice
from mpmht_jax.signals.draws import complex_normal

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


def checked_level(level: str, direction: str) -> str:
    """Validate a 3GPP correlation level and a link direction; return the level in lower case."""
    check_choice("direction", direction, _LEVELS)
    check_choice("correlation level", str(level).lower(), _LEVELS[direction])
    return level.lower()


def level_correlations(
    level: str, direction: str, antennas: int, streams: int
) -> tuple[np.ndarray, np.ndarray]:
    """The 3GPP receive and transmit matrices, `R[i, j] = r ** ((i - j) / (N - 1)) ** 2`."""

    def matrix(r: float, size: int) -> np.ndarray:
        position = np.linspace(0, 1, size)
        return r ** (position[:, None] - position) ** 2

    receive, transmit = _LEVELS[direction][level]
    return matrix(receive, antennas), matrix(transmit, streams)


def correlate(white: jax.Array, receive: np.ndarray, transmit: np.ndarray) -> jax.Array:
    """Colour `white[..., Nr, Nt]` so that `E h[i, j] h*[k, l] = receive[i, k] transmit[j, l]`."""

    def root(matrix: np.ndarray) -> jax.Array:
        # Strong correlation is singular to working precision, where Cholesky fails.
        values, vectors = np.linalg.eigh(matrix)
        return jnp.asarray((vectors * np.sqrt(values.clip(0))) @ vectors.T, white.dtype)

    return jnp.einsum(
        "ik,...kl,lj->...ij", root(receive), white, root(transmit), precision="highest"
    )


def plane_waves(key: jax.Array, shape: tuple[int, ...], antennas: int) -> jax.Array:
    """Responses `[*shape, antennas]` of a half-wavelength line array, each entry of modulus 1.

    Each wave has its own uniform angle and uniform phase.
    """
    angle, phase = jnp.angle(complex_normal(key, (2, *shape, 1)))
    position = np.arange(antennas, dtype=angle.dtype).reshape((1,) * len(shape) + (-1,))
    return jnp.exp(1j * (phase + jnp.pi * jnp.sin(angle) * position))


def line_of_sight(key: jax.Array, shape: tuple[int, int, int], separate: bool) -> jax.Array:
    """Direct paths `[draws, Nr, Nt]`: of rank one, or from a `separate` direction per stream."""
    draws, antennas, streams = shape
    if separate:
        return plane_waves(key, (draws, streams), antennas).mT
    arrival, departure = jax.random.split(key)
    return plane_waves(arrival, (draws, 1), antennas).mT * plane_waves(
        departure, (draws, 1), streams
    )
