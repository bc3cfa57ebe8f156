"""The nearest constellation point, by rounding each axis."""

import jax
import jax.numpy as jnp

from mpmht_jax.detectors.planes import Planes
from mpmht_jax.modulation import Axis, Constellation


def nearest_index(estimate: jax.Array, size: jax.Array | int, unit: jax.Array | float) -> jax.Array:
    """Where the level nearest to `estimate` stands in `Axis.levels`, as a whole float."""
    position = (size - 1) / 2 - jax.lax.stop_gradient(estimate) * (0.5 / unit)
    return jnp.clip(jnp.round(position), 0, size - 1)


def level_at(index: jax.Array, size: jax.Array | int, unit: jax.Array | float) -> jax.Array:
    """The amplitude `Axis.levels[index]`."""
    return (size - 1 - 2 * index) * unit


def nearest_point(estimate: Planes, constellation: Constellation) -> Planes:
    """The point nearest to each estimate."""

    def nearest(x: jax.Array, axis: Axis) -> jax.Array:
        return level_at(nearest_index(x, axis.size, axis.unit), axis.size, axis.unit)

    return Planes(
        nearest(estimate.re, constellation.real), nearest(estimate.im, constellation.imag)
    )


def point_bits(point: Planes, constellation: Constellation) -> jax.Array:
    """The boolean label `[bits, ...]` of the point nearest to each of `point[...]`."""
    bits = []
    for bit in range(constellation.bits):
        x, axis = (point.im, constellation.imag) if bit % 2 else (point.re, constellation.real)
        index = nearest_index(x, axis.size, axis.unit).astype(jnp.int32)
        bits.append(label_bit(index, axis, bit // 2))
    return jnp.stack(bits)


def label_bit(index: jax.Array, axis: Axis, bit: int) -> jax.Array:
    """`Axis.labels[index, bit]` as a boolean, without a look-up."""
    gray = (index ^ (index >> 1)) & (1 << (axis.bits - 1 - bit))
    return gray != 0 if bit == 0 else gray == 0
