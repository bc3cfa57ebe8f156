"""The probability of each pivot value, from paths that carry a mean and a variance."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.detectors.alphabets import Alphabets, code_places
from mpmht_jax.detectors.fusion import stored
from mpmht_jax.detectors.list_llrs import Costs, log_sum
from mpmht_jax.detectors.paths import Paths, branch_metric
from mpmht_jax.detectors.planes import Planes, pick
from mpmht_jax.detectors.priors import level_penalties
from mpmht_jax.detectors.slicing import level_at
from mpmht_jax.detectors.trellis import Trellis


class Belief(NamedTuple):
    """What one layer's sample says about one axis of its symbol; each field is `[O, S, T]`."""

    cost: jax.Array
    mean: jax.Array
    variance: jax.Array


def pivot_costs(
    trellis: Trellis, alphabets: Alphabets, noise: jax.Array, prior: jax.Array | None
) -> jax.Array:
    """About −ln Σ exp(−‖y − hx‖²/σ²) P(x) over all x with each pivot value, `[O, S, T]`.

    The costs are on the scale of `Paths.cost`. `trellis` must hold an MMSE factor.
    """
    noise, order = noise[None, None], trellis.order
    pivot, exists = alphabets.points(order[0])
    cost = (trellis.offset + branch_metric(trellis, 0, trellis.z[0], pivot)) / noise
    penalties = level_penalties(alphabets, prior)[:, :, None, None]
    if prior is None and len(set(alphabets.constellations)) == 1:
        penalties = penalties[:1]
    if prior is not None:
        index = alphabets.grid(order[0]).nearest(pivot)
        cost += sum(jax.tree.leaves(jax.tree.map(pick, stored(pick(penalties, order[0])), index)))
    means, variances = [pivot], []
    for layer in range(1, len(order)):
        # What is still unsure about the earlier symbols acts as more noise.
        spread = noise + sum(trellis.r[layer, j].abs2() * v for j, v in enumerate(variances, 1))
        sample, precision = stored((trellis.cancel(layer, means), 1 / spread))
        r, grid = trellis.r.re[layer, layer], alphabets.grid(order[layer])
        own = stored(pick(penalties, order[layer]))
        re = _belief(sample.re, r, precision, grid.real_size, grid.unit, own.re)
        im = _belief(sample.im, r, precision, grid.imag_size, grid.unit, own.im)
        cost = stored(cost + re.cost + im.cost - jnp.log(noise * precision))
        means.append(Planes(re.mean, im.mean))
        variances.append(re.variance + im.variance)
    return stored(jnp.where(exists, cost, jnp.inf))


def _belief(
    sample: jax.Array,
    r: jax.Array,
    precision: jax.Array,
    size: jax.Array,
    unit: jax.Array,
    penalties: jax.Array,
) -> Belief:
    levels = [level_at(i, size, unit) for i in range(len(penalties))]
    # The MMSE factor has a Gaussian prior built in; subtracting the level's energy removes it.
    costs = [
        (sample - r * level) ** 2 * precision - level**2 + penalty
        for level, penalty in zip(levels, penalties, strict=True)
    ]
    costs = stored(costs)
    least = stored(jax.lax.stop_gradient(functools.reduce(jnp.minimum, costs)))
    weights = stored([jnp.exp(least - cost) for cost in costs])
    mass = sum(weights)
    mean = stored(sum(w * level for w, level in zip(weights, levels, strict=True)) / mass)
    # E[x²] − mean² would leave a rounding error above the noise at high SNR.
    variance = sum(w * (level - mean) ** 2 for w, level in zip(weights, levels, strict=True)) / mass
    return Belief(least - jnp.log(mass), mean, stored(variance))


def pivot_bit_costs(costs: jax.Array, pivots: jax.Array, alphabets: Alphabets) -> Costs:
    """Sum `pivot_costs` into the cost of each bit value; +∞ for a stream that is no pivot."""
    orders, size, _ = costs.shape
    masks = 1 << np.arange(size.bit_length() - 1, dtype=np.int32)[:, None, None]
    # Each order is a list of its own, whose words are the codes of its pivot.
    codes = jnp.broadcast_to(jnp.arange(size, dtype=jnp.int32)[None, :, None], costs.shape)
    by_place = log_sum(Paths(costs[:, None], codes[None, :, None]), lambda code: code & masks != 0)
    places = np.concatenate([code_places(c) for c in alphabets.constellations])
    streams = alphabets.bits[0]
    if orders == len(alphabets.constellations):
        return jax.tree.map(lambda x: x[places, streams], by_place)
    own = pivots[:, 0][None] == streams[:, None, None]
    return jax.tree.map(lambda x: jnp.where(own, x[places], jnp.inf).min(1), by_place)
