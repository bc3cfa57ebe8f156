"""What an antenna array does to a channel: correlation of scattered paths, and plane waves."""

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
# The a of (R + aI) / (1 + a), by direction, level and (transmit, receive) antennas:
# TS 38.104, G.2.3.1.2, and TS 38.101-4, B.2.3.1.2.
_LARGEST_LOADING = 0.00012
_LOADING = {
    **{(way, level, (4, 4)): _LARGEST_LOADING for way in _LEVELS for level in ("medium", "high")},
    ("uplink", "high", (2, 4)): 0.0001,
    ("downlink", "high", (4, 2)): 0.0001,
    ("downlink", "medium", (2, 4)): 0.0001,
}
_STANDARD_SIZES = {1, 2, 4}


class _Unsaid(str):
    """A default, as opposed to the same word from the user."""


UNSAID = _Unsaid("downlink")
"""The direction of a 3GPP level, unless the user or a slot gives one."""


def is_stated(direction: str) -> bool:
    """Whether the user chose `direction`."""
    return not isinstance(direction, _Unsaid)


def checked_level(level: str, direction: str) -> tuple[str, str]:
    """A 3GPP correlation level and a link direction, as the table spells them."""
    direction = match_choice("direction", direction, _LEVELS) if is_stated(direction) else direction
    return match_choice("correlation level", level, _LEVELS[direction]), direction


def loading(level: str, direction: str, antennas: int, streams: int) -> float:
    """What is added to the diagonal of a level's matrix.

    Other sizes than the standard's would be nearly singular, so they are loaded as its largest is.
    """
    if level != "low" and {antennas, streams} - _STANDARD_SIZES:
        return _LARGEST_LOADING
    return _LOADING.get((direction, level, (streams, antennas)), 0.0)


def at_level(white: jax.Array, level: str, direction: str) -> jax.Array:
    """Give `white[..., Nr, Nt]` the correlation of a 3GPP level."""
    size = white.shape[-2:]
    (receive, left), (transmit, right) = map(_spectrum, _LEVELS[direction][level], size)
    if extra := loading(level, direction, *size):
        # The loaded matrix is no Kronecker product, but has the eigenvectors of one.
        gains = np.sqrt((np.outer(receive, transmit) + extra) / (1 + extra))
        return correlate(scaled(correlate(white, left.T, right), gains), left, right.T)
    return correlate(
        white, (left * np.sqrt(receive)) @ left.T, (right * np.sqrt(transmit)) @ right.T
    )


def _spectrum(r: float, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of 3GPP's `R[i, j] = r ** ((i - j) / (N - 1)) ** 2`."""
    position = np.linspace(0, 1, size)
    # Strong correlation is singular to working precision, where Cholesky fails.
    values, vectors = np.linalg.eigh(r ** (position[:, None] - position) ** 2)
    return values.clip(0), vectors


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
