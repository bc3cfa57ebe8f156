"""Streams sorted by their MMSE errors, for the searches that decide them one at a time."""

import jax
import jax.numpy as jnp

from ldpc.runtime.fusion import materialized
from mpmht_jax.signals.loops import fenced, short_scan, written_out
from mpmht_jax.signals.planes import Planes, first_least, pick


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
