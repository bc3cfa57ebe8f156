"""Algorithm 1 of Vijayan's paper, for O orders, S pivot values and T vectors at once.

An order puts one stream, its pivot, first, and a QR factorisation makes a `Trellis` of it.
"""

import jax
import jax.numpy as jnp

from ldpc.runtime.fusion import materialized
from mpmht_jax.detectors.steps.alphabets import Alphabets
from mpmht_jax.detectors.steps.candidates import Costs, Paths, max_log, normalised_rank
from mpmht_jax.detectors.steps.trellis import Trellis
from mpmht_jax.detectors.steps.window import pivot_values


def detect(
    trellis: Trellis, alphabets: Alphabets, noise: jax.Array
) -> tuple[Paths, Costs, jax.Array]:
    """The list; each bit's least costs of 0 and 1, which differ by its LLR; and its rank α."""
    paths = search_paths(trellis, alphabets, noise)
    costs = max_log(paths, alphabets.unpack)
    return paths, costs, normalised_rank(paths, costs)


def search_paths(trellis: Trellis, alphabets: Alphabets, noise: jax.Array) -> Paths:
    """Start a path at every value of each pivot, and continue it by the nearest points."""
    pivot, code, exists = pivot_values(alphabets, trellis.order[0], trellis.estimate)
    symbols, codes = [pivot], [code]
    metric = trellis.offset + trellis.branch_metric(0, trellis.z[0], pivot)
    for layer in range(1, len(trellis.order)):
        sample = trellis.cancel(layer, symbols)
        grid = alphabets.grid(trellis.order[layer])
        # Decided once: two copies could round to either side of a boundary.
        index = materialized(grid.nearest(sample * trellis.equaliser(layer)))
        symbol = grid.point(index)
        metric += trellis.branch_metric(layer, sample, symbol)
        symbols.append(symbol)
        codes.append(grid.code(index))
    cost = jnp.where(exists, metric / noise[None, None], jnp.inf)
    words = alphabets.pack(codes, trellis.order)
    return materialized(Paths(cost, jnp.broadcast_to(words, (len(words), *cost.shape))))
