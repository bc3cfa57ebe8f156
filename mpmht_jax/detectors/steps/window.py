"""The values that a pivot takes: all of them, or a square around its stream's MMSE estimate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.fusion import materialized
from mpmht_jax.detectors.steps.alphabets import Alphabets, Grid
from mpmht_jax.signals.modulation import nearest_index
from mpmht_jax.signals.planes import Planes, total
from mpmht_jax.signals.triangular import Factor

# The largest LLR magnitude from a window's list, which a bit with no competitor also gets.
WINDOW_CLIP = 8.0


class PivotValues(NamedTuple):
    """The S values of each order's pivot; the fields broadcast to `[O, S, T]`.

    Attributes:
        exists: False where a smaller constellation than the largest has no such value.
    """

    point: Planes
    code: jax.Array
    exists: jax.Array


def mmse_filter(mmse: Factor, noise: jax.Array) -> Planes:
    """The matrix `[Nt, Nt, T]` from y to unbiased MMSE estimates, given `augment(h, noise) = q r`.

    A zero-forcing estimate would come free with a triangle, but it strays too far on weak channels.
    """
    q, noise = jax.lax.stop_gradient((mmse.q, noise))
    # The lower half of q is σ r⁻¹, a square root of the error covariance.
    upper, root = q[: q.shape[1]], q[q.shape[1] :]
    gain = jnp.maximum(1 - total(root.abs2(), 1), jnp.finfo(noise.dtype).eps)
    biased = (root[:, None] * upper[None].conj()).sum(2)
    return materialized(biased / (gain * jnp.sqrt(noise)[None])[:, None])


def window_corner(estimate: Planes, grid: Grid, width: int) -> Planes:
    """The least index on each axis among the `width` levels that are nearest to `estimate`."""

    def first(x: jax.Array, size: jax.Array) -> jax.Array:
        # The middles of all windows lie as the levels of a shorter axis do.
        return nearest_index(x, jnp.maximum(size - width + 1, 1).astype(x.dtype), grid.unit)

    return Planes(first(estimate.re, grid.real_size), first(estimate.im, grid.imag_size))


def pivot_values(alphabets: Alphabets, stream: jax.Array, estimate: Planes | None) -> PivotValues:
    """The values of the pivots `stream[O, 1, T]`, by code, or row by row of `alphabets.window`.

    Only a window needs the pivots' `estimate[O, 1, T]`.
    """
    if alphabets.window is None:
        point, exists = alphabets.points(stream)
        return PivotValues(
            point, jnp.arange(alphabets.size, dtype=jnp.int32)[None, :, None], exists
        )
    assert estimate is not None
    grid, width = alphabets.grid(stream), alphabets.window
    row, column = np.indices((width, width), alphabets.dtype).reshape(2, 1, -1, 1)
    corner = materialized(window_corner(estimate, grid, width))
    re, im = corner.re + row, corner.im + column
    index = Planes(jnp.minimum(re, grid.real_size - 1), jnp.minimum(im, grid.imag_size - 1))
    exists = (re < grid.real_size) & (im < grid.imag_size)
    return PivotValues(materialized(grid.point(index)), materialized(grid.code(index)), exists)


def place_in_order(
    alphabets: Alphabets, stream: jax.Array, code: jax.Array, first: jax.Array
) -> jax.Array:
    """Where `code` stands among the values of the pivot `stream`, which begin with code `first`.

    A code outside the window gets the place of another.
    """
    if alphabets.window is None:
        return code
    grid, width = alphabets.grid(stream), alphabets.window
    steps = (grid.indices(code) - grid.indices(first)).map(lambda x: x.clip(0, width - 1))
    return steps.re * width + steps.im
