"""The linear step of MMSE-PIC and EP: each real axis, as seen with all others at their sites.

The Gram matrix gives it fastest, but squares the channel's condition number. Where rounding then
shows, a vector takes the same result from the channel's own columns, in thrice the time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.fusion import materialized
from ldpc.runtime.sharding import varying
from mpmht_jax.signals.loops import anywhere, short_scan
from mpmht_jax.signals.planes import diagonal_of, fold, total

# The bound on a cavity's relative error up to which the Gram matrix serves.
_TOLERANCE = 0.01


class Gaussian(NamedTuple):
    """The factor exp(2·matched·x − precision·x²) of each real axis, `[n, T]`."""

    matched: jax.Array
    precision: jax.Array


def cavities(
    gram: jax.Array, matched: jax.Array, columns: Callable[[], jax.Array], site: Gaussian
) -> Gaussian:
    """What the channel and the sites of all other axes say about each axis.

    Args:
        gram, matched: aᵀa `[n, n, T]` and aᵀy `[n, T]` of the real model y = a x + noise, in units
            of σ.
        columns: Returns the columns of a, and then y, as `[n + 1, rows, T]`.
        site: That of each axis.
    """
    quick, blurred = _from_gram(gram, matched, site)

    @jax.checkpoint  # or a gradient would store its steps, even where they are not taken
    def mended(quick: Gaussian) -> Gaussian:
        exact = _from_columns(columns(), site)
        return jax.tree.map(lambda a, b: jnp.where(blurred[None], a, b), exact, quick)

    return jax.lax.cond(anywhere(blurred), mended, lambda quick: quick, quick)


def _from_gram(gram: jax.Array, matched: jax.Array, site: Gaussian) -> tuple[Gaussian, jax.Array]:
    """The cavities, and whether rounding has blurred any of a vector's, `[T]`."""
    size, diagonal, eps = len(gram), diagonal_of(gram), jnp.finfo(gram.dtype).eps
    mean = materialized(site.matched / site.precision)
    # A site below the rounding error of the Gram matrix would not make a singular one invertible.
    precision = jnp.maximum(site.precision, size * eps * diagonal)
    scale = materialized(jax.lax.rsqrt(diagonal + precision))
    off_diagonal = gram * scale[:, None] * scale[None]
    inverse = _invert(jnp.where(np.eye(size, dtype=bool)[..., None], 1, off_diagonal))
    spread = diagonal_of(inverse) * scale**2
    residual = materialized(scale * (matched - total(gram * mean[:, None])))
    shift = scale * total(inverse * residual[:, None])
    cavity = materialized(jnp.maximum(1 / spread - precision, 0))
    # A cavity feels the errors of the whole diagonal, and of subtracting its own site. They
    # compete with it and with the constellation's energy, which is a precision near 1.
    error = total(precision - site.precision + eps * diagonal)[None] + eps * precision
    sharp = fold(jnp.logical_and, error < _TOLERANCE * (cavity + 1))
    return Gaussian(cavity * mean + shift / spread, cavity), ~sharp


def _invert(matrix: jax.Array) -> jax.Array:
    """Invert a positive definite `matrix[n, n, T]` by the symmetric sweep operator.

    With a unit diagonal no pivot exceeds 1, and each sweep is one rank-one update.
    """
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)[..., None]
    least = jnp.finfo(matrix.dtype).eps

    def pivot_row(a: jax.Array, k: jax.Array | int) -> jax.Array:
        return (a[k] - identity[k]) * jax.lax.rsqrt(jnp.maximum(a[k][k], least))[None]

    # Carrying the row stops XLA from recomputing it for every entry of the update.
    def sweep(carry: tuple[jax.Array, jax.Array], following: jax.Array) -> tuple[tuple, None]:
        a = carry[0] - carry[1][:, None] * carry[1][None]
        return (a, pivot_row(a, following)), None

    following = np.roll(np.arange(len(matrix)), -1)
    (swept, _), _ = short_scan(sweep, (matrix, pivot_row(matrix, 0)), following)
    return 2 * identity - swept


def _from_columns(columns: jax.Array, site: Gaussian) -> Gaussian:
    """The cavities, by Householder's QR factorisation of the sites' roots stacked on the channel.

    Reflection k shrinks all other columns along column k, the earlier ones too. A cavity's
    precision is then a ratio of sums of squares, from which no site has to be subtracted.
    """
    size, root = len(site.precision), jnp.sqrt(site.precision)
    steps, index = np.arange(size), np.arange(size + 1)[:, None]

    def reflect(carry: tuple[jax.Array, jax.Array], k: jax.Array) -> tuple[tuple, jax.Array]:
        columns, pivot = carry
        dots = materialized(total(columns * pivot[None], 1))
        norm = jnp.sqrt(site.precision[k] + dots[k])
        gain, pull = materialized((1 / (norm * (norm + root[k])), site.matched[k] / root[k] / norm))
        share = jnp.where(index == k, 0, dots * gain[None]) + jnp.where(index < size, 0, pull[None])
        columns -= materialized(share)[:, None] * pivot[None]
        return (columns, columns[k + 1]), dots

    (columns, _), dots = short_scan(reflect, varying((columns, columns[0]), root), steps)
    energy = materialized(site.precision + diagonal_of(dots))

    def substitute(mean: jax.Array, k: jax.Array) -> tuple[jax.Array, None]:
        rest = site.matched[k] + dots[k, size] - total(dots[k, :size] * mean)
        return mean.at[k].set(rest / energy[k]), None

    mean, _ = short_scan(substitute, jnp.zeros_like(energy), steps, reverse=True)
    later = np.tri(size, k=-1, dtype=bool)[..., None]
    lost = total(jnp.where(later, dots[:, :size] * jax.lax.rsqrt(energy)[:, None], 0) ** 2)
    precision = total(columns[:size] ** 2, 1) / (1 + lost / site.precision)
    unexplained = total(columns[:size] * columns[size:], 1) * root * jax.lax.rsqrt(energy)
    return Gaussian(precision * mean + unexplained, precision)
