"""Exact marginals of a score over three variables, s[a, b, c] = ab[a, b] + ac[a, c] + bc[b, c]."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ldpc.runtime.fusion import materialized
from mpmht_jax.core.tile_sizes import Work
from mpmht_jax.detectors.driver.tiling import tile_size

Marginals = tuple[jax.Array, jax.Array, jax.Array]


class Triangle(NamedTuple):
    """The three tables of T vectors: `ab[T, A, B]`, `ac[T, A, C]` and `bc[T, B, C]`."""

    ab: jax.Array
    ac: jax.Array
    bc: jax.Array


def scores_at_once() -> int:
    """The most scores that one step builds. Each comes with a few temporary values."""
    return tile_size(Work.SCORES, 8)


def merge_along(scores: jax.Array, axis: int, combine: str) -> jax.Array:
    """The maximum or the log-sum-exp of `scores` over a long axis."""
    if combine == "max-log":
        return scores.max(axis)
    return jax.nn.logsumexp(scores, axis)


def log_marginals(tables: Triangle, combine: str) -> Marginals:
    """Merge the scores that share a value of a, of b and of c, visiting each score twice."""
    tables, merge = materialized(tables), partial(merge_along, combine=combine)
    ab = tables.ab + _product(tables.ac.swapaxes(1, 2), tables.bc.swapaxes(1, 2), merge)
    ac = tables.ac + _product(tables.ab.swapaxes(1, 2), tables.bc, merge)
    return merge(ab, 2), merge(ab, 1), merge(ac, 1)


def _product(left: jax.Array, right: jax.Array, merge: Callable) -> jax.Array:
    """Merge `left[T, k, i] + right[T, k, j]` over k, a block of rows i at a time."""
    count, inner, rows = left.shape
    block = min(rows, 1 << (max(scores_at_once() // right.size, 1).bit_length() - 1))
    blocks = jnp.moveaxis(left.reshape(count, inner, -1, block), 2, 0)
    merged = jax.lax.map(lambda part: merge(part[..., None] + right[:, :, None], 1), blocks)
    return jnp.moveaxis(merged, 0, 1).reshape(count, rows, -1)


def summed_marginals(tables: Triangle) -> tuple[Marginals, float]:
    """The marginals of exp(s), up to a factor, as two matrix products of exponentiated tables.

    Returns:
        The marginals, and the least sum of them in which underflow is below rounding error.
    """
    ab, ac, bc = tables
    # Moving score from one table to another, until they agree on the best value of each
    # variable, keeps the product of their maxima near the largest term.
    a = (ab.max(2) - ac.max(2))[:, :, None] / 2
    b = ((ab - a).max(1) - bc.max(2)) / 2
    ab, ac, bc = ab - a - b[:, None], ac + a, bc + b[:, :, None]
    c = (ac.max(1) - bc.max(1))[:, None] / 2

    # The largest entry of each table is raised as far as the total allows.
    limits, terms = jnp.finfo(ab.dtype), math.prod(ab.shape[1:]) * bc.shape[2]
    top = (math.log(limits.max) - math.log(terms)) / 3 - 1

    def raised(x: jax.Array) -> jax.Array:
        # Rounding may leave the largest above zero.
        return jnp.exp(jnp.minimum(x - x.max((1, 2), keepdims=True), 0) + top)

    ab, ac, bc = raised(ab), raised(ac - c), raised(bc + c)
    joint_ab = ab * jnp.einsum("tac,tbc->tab", ac, bc, precision="highest")
    joint_ac = ac * jnp.einsum("tab,tbc->tac", ab, bc, precision="highest")
    lost = terms * float(limits.tiny) * math.exp(2 * top)
    return (joint_ab.sum(2), joint_ab.sum(1), joint_ac.sum(1)), lost / (8 * float(limits.eps))
