"""The nearest constellation point, by rounding each axis."""

import jax
import jax.numpy as jnp

from mpmht_jax.signals.modulation import Axis, Constellation
from mpmht_jax.signals.planes import Planes


def nearest_index(estimate: jax.Array, size: jax.Array | int, unit: jax.Array | float) -> jax.Array:
    """Where the level nearest to `estimate` stands in `Axis.levels`, as a whole float."""
    position = (size - 1) / 2 - jax.lax.stop_gradient(estimate) * (0.5 / unit)
    return jnp.clip(jnp.round(position), 0, size - 1)


def level_at(index: jax.Array, size: jax.Array | int, unit: jax.Array | float) -> jax.Array:
    """The amplitude `Axis.levels[index]`."""
    return (size - 1 - 2 * index) * unit


def from_gray(word: jax.Array) -> jax.Array:
    """The number whose Gray code is `word`, of up to 8 bits."""
    for shift in (1, 2, 4):
        word ^= word >> shift
    return word


def nearest_point(estimate: Planes, constellation: Constellation) -> Planes:
    """The point nearest to each estimate."""

    def nearest(x: jax.Array, axis: Axis) -> jax.Array:
        return level_at(nearest_index(x, axis.size, axis.unit), axis.size, axis.unit)

    return Planes(
        nearest(estimate.re, constellation.real), nearest(estimate.im, constellation.imag)
    )
