"""Complex arrays as a real and an imaginary plane, which XLA vectorises far better."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.layout import is_wide

Tree = TypeVar("Tree")

# Beyond these, a gather is better than the program that would replace it.
_MOST_SELECTS, _MOST_SLICES = 64, 512
_MOST_ADDED = 32  # Beyond this, a reduction is as fast, and compiles sooner.


def total(x: jax.Array, axis: int = 0) -> jax.Array:
    """Sum an axis; a short one as elementwise additions, which fuse with their neighbours."""
    return fold(jnp.add, x, axis) if x.shape[axis] <= _MOST_ADDED else x.sum(axis)


def fold(
    combine: Callable[[jax.Array, jax.Array], jax.Array], x: jax.Array, axis: int = 0
) -> jax.Array:
    """Reduce a short axis by applying `combine` to its slices, one after another."""
    result, *rest = jnp.unstack(x, axis=axis)
    for part in rest:
        result = combine(result, part)
    return result


def pick(options: Tree, index: jax.Array) -> Tree:
    """Choose along the short first axis of each leaf, by selects, which unlike a gather vectorise.

    `index` broadcasts against the trailing axes of one option.
    """

    def choose(x: jax.Array) -> jax.Array:
        wide = index.reshape((1,) * (x.ndim - 1 - index.ndim) + index.shape)
        result = jnp.broadcast_to(x[0], jnp.broadcast_shapes(x.shape[1:], wide.shape))
        for i in range(1, len(x)):
            result = jnp.where(wide == i, x[i], result)
        return result

    return jax.tree.map(choose, options)


def take(options: jax.Array, index: jax.Array, axis: int) -> jax.Array:
    """`take_along_axis` for indices in range. An accelerator, which gathers slowly, selects."""
    if not is_wide() or options.shape[axis] > _MOST_SELECTS:
        return jnp.take_along_axis(options, index, axis, mode="clip")
    return pick(jnp.expand_dims(jnp.moveaxis(options, axis, 0), axis + 1), index)


def rows(x: jax.Array, *indices: np.ndarray) -> jax.Array:
    """`x[indices]` for a few constant indices. On an accelerator it is made of slices."""
    places = np.broadcast(*indices)
    if not is_wide() or places.size > _MOST_SLICES:
        return x[indices]
    return jnp.stack([x[place] for place in places]).reshape(
        *places.shape, *x.shape[len(indices) :]
    )


def columns(x: jax.Array, index: np.ndarray) -> jax.Array:
    """`x[:, index]`, likewise."""
    return jnp.moveaxis(rows(x.swapaxes(0, 1), index), index.ndim, 0) if is_wide() else x[:, index]


def diagonal_of(x: jax.Array) -> jax.Array:
    """The diagonal `[n, ...]` of `x[n, n, ...]`."""
    return rows(x, np.arange(len(x)), np.arange(len(x)))


def first_least(values: jax.Array) -> jax.Array:
    """`argmin` over a short first axis, in a form that vectorises."""
    least, index = values[0], jnp.zeros(values.shape[1:], jnp.int32)
    for i in range(1, len(values)):
        least, index = jnp.minimum(least, values[i]), jnp.where(values[i] < least, i, index)
    return index


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Planes:
    """The array `re + 1j * im`. A real factor or divisor goes on the right: `planes * real`."""

    re: jax.Array
    im: jax.Array

    @staticmethod
    def split(x: jax.Array) -> "Planes":
        """The planes of a complex or real array."""
        return Planes(jnp.real(x), jnp.imag(x))

    @staticmethod
    def stack(parts: Sequence["Planes"], axis: int = 0) -> "Planes":
        """Join along a new axis."""
        return jax.tree.map(lambda *planes: jnp.stack(planes, axis), *parts)

    @staticmethod
    def concatenate(parts: Sequence["Planes"], axis: int = 0) -> "Planes":
        """Join along an existing axis."""
        return jax.tree.map(lambda *planes: jnp.concatenate(planes, axis), *parts)

    @staticmethod
    def where(condition: jax.Array, chosen: "Planes", other: "Planes") -> "Planes":
        """Select elementwise."""
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of either plane."""
        return self.re.shape

    def map(self, function: Callable[[jax.Array], jax.Array]) -> "Planes":
        """Apply a real-linear function, such as a reshape, to both planes."""
        return Planes(function(self.re), function(self.im))

    def __getitem__(self, index: Any) -> "Planes":
        return Planes(self.re[index], self.im[index])

    def __add__(self, other: "Planes") -> "Planes":
        return Planes(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Planes") -> "Planes":
        return Planes(self.re - other.re, self.im - other.im)

    def __mul__(self, other: "Planes | jax.Array | float") -> "Planes":
        if not isinstance(other, Planes):
            return Planes(self.re * other, self.im * other)
        return Planes(
            self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re
        )

    def __truediv__(self, divisor: jax.Array | float) -> "Planes":
        return Planes(self.re / divisor, self.im / divisor)

    def conj(self) -> "Planes":
        """The complex conjugate."""
        return Planes(self.re, -self.im)

    def transpose(self) -> "Planes":
        """Swap the first two axes."""
        return self.map(lambda plane: plane.swapaxes(0, 1))

    def abs2(self) -> jax.Array:
        """The squared magnitude."""
        return self.re * self.re + self.im * self.im

    def sum(self, axis: int = 0) -> "Planes":
        """Sum a short axis."""
        return self.map(lambda plane: total(plane, axis))
