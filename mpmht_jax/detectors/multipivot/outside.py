"""The probability of the pivot values that a window leaves out, as LMMSE would estimate it."""

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.fusion import materialized
from mpmht_jax.detectors.multipivot.alphabets import Alphabets
from mpmht_jax.detectors.multipivot.list_llrs import Costs
from mpmht_jax.detectors.multipivot.paths import Paths
from mpmht_jax.detectors.multipivot.priors import level_penalties, log_weights
from mpmht_jax.detectors.multipivot.soft_feedback import place_costs
from mpmht_jax.detectors.multipivot.trellis import Trellis
from mpmht_jax.signals.planes import Planes, pick, total


def outside_costs(
    soft: Paths, trellis: Trellis, alphabets: Alphabets, noise: jax.Array, prior: jax.Array | None
) -> Costs:
    """`place_costs` of the pivot values that `soft` lacks, with the other streams as Gaussians.

    The cost of such a value is a sum of one term per axis, so the work grows only with the levels.
    """
    noise, pivot, r = noise[None, None], trellis.order[0], trellis.r.re
    grid = alphabets.grid(pivot)
    penalties = pick(level_penalties(alphabets, prior)[:, None], pivot)
    index = jnp.arange(penalties.shape[1], dtype=jnp.int32)[None, :, None]
    # Point i of the diagonal has the i-th level and label of both axes.
    diagonal = Planes(index, index)
    level = grid.point(diagonal.map(lambda x: x.astype(noise.dtype)))
    error = trellis.z[0] - level * r[0, 0]
    costs = materialized(error.map(jnp.square) / noise - level.map(jnp.square) + penalties)
    first, last = (grid.indices(soft.words[0, :, end, None]) for end in (0, -1))
    inside = jax.tree.map(lambda low, high: (low <= index) & (index <= high), first, last)

    weights = log_weights(alphabets, prior)[:, None, None]
    shared = trellis.offset / noise + pick(weights, pivot) - total(weights)
    shared += sum(jnp.log(r[k, k] ** 2 / noise) for k in range(1, len(r)))

    def rest_of_row(crosses_window: jax.Array, cost: jax.Array, inside: jax.Array) -> jax.Array:
        """What the other axis, with these levels' `cost`, adds to each level of one."""
        sums = place_costs(Paths(cost, inside[None].astype(jnp.int32)), 1)
        beside, within = (x[0, :, None] for x in sums)
        return jnp.where(crosses_window, beside, -jnp.logaddexp(-beside, -within))

    rows = Planes(
        shared + costs.re + rest_of_row(inside.re, costs.im, inside.im),
        shared + costs.im + rest_of_row(inside.im, costs.re, inside.re),
    )
    codes = jnp.broadcast_to(grid.code(diagonal), rows.shape)[None]
    real, imag = (place_costs(Paths(x, codes), alphabets.places) for x in (rows.re, rows.im))
    places = np.arange(alphabets.places, dtype=np.int32)[:, None, None]
    is_real = places < alphabets.grid(pivot.swapaxes(0, 1)).real_bits
    return jax.tree.map(lambda re, im: jnp.where(is_real, re, im), real, imag)
