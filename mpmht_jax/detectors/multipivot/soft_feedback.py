"""The probability of each pivot value, from paths that carry a mean and a variance."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.fusion import kernel_results, materialized
from mpmht_jax.detectors.multipivot.priors import level_penalties, log_weights
from mpmht_jax.detectors.steps.alphabets import Alphabets, code_places
from mpmht_jax.detectors.steps.candidates import Costs, Paths, log_sum
from mpmht_jax.detectors.steps.trellis import Trellis
from mpmht_jax.detectors.steps.window import pivot_values
from mpmht_jax.signals.modulation import level_at, nearest_index
from mpmht_jax.signals.planes import Planes, first_least, pick, rows, total


class Belief(NamedTuple):
    """What a layer's sample says about one axis of its symbol; each field is `[O, S, T]`.

    The levels have the total probability `mass * exp(-cost)`, where `cost` is the likeliest's.
    """

    cost: jax.Array
    mass: jax.Array
    mean: jax.Array
    variance: jax.Array


def pivot_costs(
    trellis: Trellis, alphabets: Alphabets, noise: jax.Array, prior: jax.Array | None
) -> Paths:
    """About −ln Σ exp(−‖y − hx‖²/σ²) P(x) over all x with each pivot value.

    The costs are on the list's scale, and the words are the pivots' codes. `trellis` must hold an
    MMSE factor.
    """
    noise, order = noise[None, None], trellis.order
    pivot, code, exists = pivot_values(alphabets, order[0], trellis.estimate)
    cost = (trellis.offset + trellis.branch_metric(0, trellis.z[0], pivot)) / noise
    penalties = None
    if prior is not None or len(set(alphabets.constellations)) > 1 or alphabets.size == 2:
        by_stream = level_penalties(alphabets, prior)[:, None, :, None, None]
        penalties = materialized(pick(by_stream, order[:, None]))
        index = alphabets.grid(order[0]).nearest(pivot)
        cost += pick(penalties.re[0], index.re) + pick(penalties.im[0], index.im)
    count = max(c.real.size for c in alphabets.constellations)
    means = [pivot]
    variances: list[jax.Array] = []
    for layer in range(1, len(order)):
        # What is still unsure about the earlier symbols acts as more noise.
        spread = noise + sum(trellis.r[layer, j].abs2() * v for j, v in enumerate(variances, 1))
        sample, precision = materialized((trellis.cancel(layer, means), 1 / spread))
        grid = alphabets.grid(order[layer])
        weigh = partial(_belief, trellis.r.re[layer, layer], precision, grid.unit, count)
        re = weigh(sample.re, grid.real_size, penalties and penalties.re[layer])
        im = weigh(sample.im, grid.imag_size, penalties and penalties.im[layer])
        cost += re.cost + im.cost - jnp.log(re.mass * im.mass * noise * precision)
        cost, mean, variance = kernel_results(
            (cost, Planes(re.mean, im.mean), re.variance + im.variance)
        )
        means.append(mean)
        variances.append(variance)
    cost = materialized(jnp.where(exists, cost, jnp.inf))
    return Paths(cost, jnp.broadcast_to(code, cost.shape)[None])


def _belief(
    r: jax.Array,
    precision: jax.Array,
    unit: jax.Array,
    count: int,
    sample: jax.Array,
    size: jax.Array,
    penalties: jax.Array | None,
) -> Belief:
    """Weigh the `count` levels of an axis, whose prior costs are `penalties[count, O, 1, T]`."""

    def cost(level: jax.Array) -> jax.Array:
        # The MMSE factor has a Gaussian prior built in; subtracting the energy removes it.
        return (sample - r * level) ** 2 * precision - level**2

    index = jnp.arange(count, dtype=sample.dtype)[:, None, None, None]
    sizes, units = (x[None] if jnp.ndim(x) else x for x in (size, unit))
    levels, curvature = level_at(index, sizes, units), r * r * precision - 1
    if penalties is None:
        # Without a positive curvature, an outermost level is the likeliest.
        estimate = r * precision * sample / jnp.maximum(curvature, jnp.finfo(r.dtype).eps ** 2)
        best = materialized(nearest_index(estimate, size, unit))
    else:
        costs = jax.vmap(cost)(levels) + penalties
        best = materialized(first_least(jax.lax.stop_gradient(costs))).astype(sample.dtype)
    peak = level_at(best, size, unit)
    least = cost(peak)

    # Taken about the peak, the weights and the variance keep their precision at high SNR.
    slope = materialized(2 * (r * (r * peak - sample) * precision - peak))
    step = (best[None] - index) * (2 * units)
    excess = step * (curvature[None] * step + slope[None])
    if penalties is not None:
        own = materialized(pick(penalties, best))
        least, excess = least + own, excess + (penalties - own[None])
    # An excess below zero is a rounding error, which at very high SNR could overflow.
    weight = jnp.exp(jnp.where(excess > -1, -excess, 1))
    mass, first, second = materialized(_sums(weight, weight * step, weight * step * step))
    return Belief(least, mass, peak + first / mass, (second - first * first / mass) / mass)


@jax.custom_jvp
def _sums(*terms: jax.Array) -> tuple[jax.Array, ...]:
    """Sum each of `terms` over its first axis in one pass, so that they share their exp."""
    zeros = (np.zeros((), terms[0].dtype),) * len(terms)
    return jax.lax.reduce(terms, zeros, lambda a, b: tuple(map(jnp.add, a, b)), (0,))


# JAX's own derivative of such a reduction is a tree of slices.
_sums.defjvp(lambda terms, changes: (_sums(*terms), tuple(x.sum(0) for x in changes)))


def place_costs(values: Paths, places: int) -> Costs:
    """Sum each order's `pivot_costs` into those `[places, O, T]` of the bits of its code."""
    masks = 1 << np.arange(places, dtype=np.int32)[:, None, None]
    # Each order is a list of its own.
    lists = Paths(values.cost[:, None], values.words[:, :, None])
    return log_sum(lists, lambda code: code & masks != 0)


def pivot_bit_costs(by_place: Costs, pivots: jax.Array, alphabets: Alphabets) -> Costs:
    """Put `place_costs` in the order of a vector's bits; +∞ for a stream that is no pivot."""
    places = np.concatenate([code_places(c) for c in alphabets.constellations])
    streams = alphabets.bits[0]
    if len(pivots) == len(alphabets.constellations):
        return jax.tree.map(lambda x: rows(x, places, streams), by_place)
    own = pivots[:, 0][None] == streams[:, None, None]
    return jax.tree.map(lambda x: jnp.where(own, rows(x, places), jnp.inf).min(1), by_place)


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
