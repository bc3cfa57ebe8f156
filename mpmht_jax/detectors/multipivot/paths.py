"""The candidate list: every value of every pivot, continued by slicing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ldpc.runtime.fusion import materialized
from mpmht_jax.detectors.multipivot.alphabets import Alphabets
from mpmht_jax.detectors.multipivot.trellis import Trellis
from mpmht_jax.detectors.multipivot.window import pivot_values
from mpmht_jax.signals.planes import Planes


class Paths(NamedTuple):
    """S paths in each of O orders, one for each of the pivot's `PivotValues`.

    Attributes:
        cost: ‖y − hx‖²/σ² up to a shared constant, `[O, S, T]`; +∞ if the pivot has no such value.
        words: The packed bits of x, `[W, O, S, T]`.
    """

    cost: jax.Array
    words: jax.Array


def search_paths(trellis: Trellis, alphabets: Alphabets, noise: jax.Array) -> Paths:
    """The search of the paper's Algorithm 1, for all orders and pivot values at once."""
    pivot, code, exists = pivot_values(alphabets, trellis.order[0], trellis.estimate)
    symbols, codes = [pivot], [code]
    metric = trellis.offset + branch_metric(trellis, 0, trellis.z[0], pivot)
    for layer in range(1, len(trellis.order)):
        sample = trellis.cancel(layer, symbols)
        grid = alphabets.grid(trellis.order[layer])
        # Decided once: two copies could round to either side of a boundary.
        index = materialized(grid.nearest(sample * equaliser(trellis, layer)))
        symbol = grid.point(index)
        metric += branch_metric(trellis, layer, sample, symbol)
        symbols.append(symbol)
        codes.append(grid.code(index))
    cost = jnp.where(exists, metric / noise[None, None], jnp.inf)
    words = alphabets.pack(codes, trellis.order)
    return materialized(Paths(cost, jnp.broadcast_to(words, (len(words), *cost.shape))))


def branch_metric(trellis: Trellis, layer: int, sample: Planes, symbol: Planes) -> jax.Array:
    """What `symbol` adds to a path whose earlier layers left `sample`."""
    return (sample - symbol * trellis.r.re[layer, layer]).abs2() - trellis.bias * symbol.abs2()


def equaliser(trellis: Trellis, layer: int) -> jax.Array:
    """The factor on a layer's sample after which the nearest point has the least branch metric."""
    r, bias = jax.lax.stop_gradient((trellis.r.re[layer, layer], trellis.bias))
    return materialized(r / jnp.maximum(r * r - bias, jnp.finfo(r.dtype).eps ** 2))
