"""The orders in which a multi-pivot search decides the streams. Each starts with its pivot."""

import itertools
from collections.abc import Sequence
from numbers import Integral

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.checks import match_choice
from ldpc.runtime.fusion import materialized
from mpmht_jax.signals.loops import fenced, short_scan, written_out
from mpmht_jax.signals.planes import Planes, first_least, pick

ORDERS = ("cyclic", "bidirectional", "all", "sorted")

Orders = str | tuple[tuple[int, ...], ...]


def checked_orders(orders: str | Sequence[Sequence[int]]) -> Orders:
    """Validate a name or explicit orders, and return them in hashable form."""
    if isinstance(orders, str):
        return match_choice("orders", orders, ORDERS)
    try:
        rows = [list(order) for order in orders]
        valid = bool(rows and rows[0]) and all(
            all(isinstance(stream, Integral) for stream in row)
            and sorted(row) == list(range(len(rows[0])))
            for row in rows
        )
    except TypeError:
        valid = False
    if not valid:
        raise ValueError(
            f"orders={orders!r} is not allowed; use {', '.join(ORDERS)}, or permutations of the "
            "streams 0 to Nt − 1, each with its pivot first, such as ((0, 1), (1, 0))"
        )
    return tuple(tuple(map(int, row)) for row in rows)


def fixed_orders(orders: Orders, streams: int, pivots: int | None = None) -> np.ndarray:
    """The table `[orders, Nt]` of any orders but "sorted", kept to the first `pivots` streams."""
    if not isinstance(orders, str):
        if len(orders[0]) != streams:
            raise ValueError(
                f"orders={orders} permute {len(orders[0])} streams, but h has {streams}; give "
                f"permutations of 0 to {streams - 1}"
            )
        return np.array(orders)
    steps = (-1, 1) if orders == "bidirectional" else (-1,)
    cycles = (
        tuple((pivot + step * layer) % streams for layer in range(streams))
        for step in steps
        for pivot in range(streams)
    )
    # With one or two streams a reversed cycle is the cycle itself.
    rows = dict.fromkeys(itertools.permutations(range(streams)) if orders == "all" else cycles)
    return np.array([row for row in rows if row[0] < (pivots or streams)])


def sorted_orders(error: Planes, pivots: int) -> jax.Array:
    """After each pivot, take the stream with the least MMSE error given those before it.

    Args:
        error: The MMSE error covariance `[Nt, Nt, T]`, up to a factor.
        pivots: Nt makes stream p the pivot of order p. Fewer takes the streams with the largest
            error. 0 gives the one order that starts with the strongest stream, as in V-BLAST.

    Returns:
        The stream `[Nt, O, T]` at each layer of each order.
    """
    streams = error.shape[0]
    error = jax.lax.stop_gradient(error)
    index = jnp.arange(streams, dtype=jnp.int32)[:, None, None]
    variance = jnp.stack([error.re[i, i] for i in range(streams)])[:, None]
    if pivots == streams:
        pivot = index[:, 0] + jnp.zeros_like(variance[:, 0], index.dtype)
    elif pivots == 0:
        pivot = first_least(variance)
    else:
        chosen, strength = [], -variance
        for _ in range(pivots):
            chosen.append(first_least(strength))
            strength = jnp.where(index == chosen[-1][None], jnp.inf, strength)
        pivot = materialized(jnp.concatenate(chosen))
    if streams == 1:
        return pivot[None]

    growing = written_out(streams - 1)

    # A Cholesky factorisation with pivoting, of which only the order is kept.
    def decide(carry: tuple, layer: jax.Array) -> tuple[tuple, jax.Array]:
        columns, variance, stream = carry
        row, own = materialized((pick(columns.transpose(), stream), pick(variance, stream)))
        column = pick(error.transpose()[:, :, None], stream)
        column = column - (columns * row.conj()[:, None]).sum()
        column = materialized(column * jnp.where(own > 0, jax.lax.rsqrt(own), 0)[None])
        if growing:
            columns = Planes.concatenate([columns, column[None]])
        else:
            columns = jax.tree.map(lambda old, new: old.at[layer].set(new), columns, column)
        # Whatever rounding does, only decided streams are infinite, so that none is taken twice.
        lowered = jnp.where(variance > column.abs2(), variance - column.abs2(), 0)
        decided = (index == stream[None]) | (variance == jnp.inf)
        variance = materialized(jnp.where(decided, jnp.inf, fenced(lowered)))
        strongest = materialized(first_least(variance))
        return (columns, variance, strongest), strongest

    zeros = jnp.zeros_like(variance, shape=(1 if growing else streams - 1, streams, *pivot.shape))
    start = Planes(zeros, zeros), jnp.broadcast_to(variance, (streams, *pivot.shape)), pivot
    _, later = short_scan(decide, start, jnp.arange(streams - 1))
    return jnp.concatenate([pivot[None], later])
