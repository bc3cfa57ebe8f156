"""Gram-Schmidt with the rows held as separate arrays, as a GPU runs it best.

A sum over the rows then stays inside one kernel, which reads each column once. A TPU's compiler
needs more memory for this form, and can crash on it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ldpc.runtime.fusion import kernel_results, materialized
from mpmht_jax.signals.planes import Planes, total

_MOST_PIECES = 16


def factorise(a: Planes, inverse_root: Callable[[jax.Array], jax.Array]) -> tuple[Planes, Planes]:
    """q and r of `a[rows, n, ...]`. `inverse_root` of its energy gives a column unit length."""
    q, r, rest = [], [], _pieces(a)
    for k in range(a.shape[1]):
        energy = jnp.asarray(sum(total(x[:, :1].abs2()) for x in rest))[None]
        scale = inverse_root(energy)
        scale, length = kernel_results((scale, energy * scale))
        unit = [x[:, :1] * scale for x in rest]
        q.append(Planes.concatenate(unit))
        zeros = jnp.zeros_like(scale, shape=(1, k + 1, *scale.shape[2:]))
        row = [Planes(zeros[:, 1:], zeros[:, 1:]), Planes(length, zeros[:, :1])]
        if k + 1 < a.shape[1]:
            rest, part = _removed(unit, [x[:, 1:] for x in rest])
            row.append(part)
        r.append(Planes.concatenate(row, 1))
    return Planes.concatenate(q, 1), Planes.concatenate(r)


def rotate(q: Planes, y: Planes) -> tuple[Planes, jax.Array]:
    """How much of each column of `q` there is in `y[rows, ...]`, and the energy of the rest."""
    rest, parts = _pieces(y), []
    for k in range(q.shape[1]):
        rest, part = _removed(_pieces(q[:, k]), rest)
        parts.append(part)
    return Planes.concatenate(parts), total(Planes.concatenate(rest).abs2())


def _pieces(a: Planes) -> list[Planes]:
    size = -(-a.shape[0] // _MOST_PIECES)
    return [a[first : first + size] for first in range(0, a.shape[0], size)]


def _removed(unit: list[Planes], a: list[Planes]) -> tuple[list[Planes], Planes]:
    """The pieces of `a` without the direction `unit`, and how much `[1, ...]` of it there was."""
    terms = [(q.conj() * x).sum()[None] for q, x in zip(unit, a, strict=True)]
    part = materialized(sum(terms[1:], terms[0]))
    return kernel_results(([x - q * part for q, x in zip(unit, a, strict=True)], part))
