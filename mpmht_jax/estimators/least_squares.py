"""Least squares at the pilots, and straight lines between them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.estimators.bundles import by_bundle
from mpmht_jax.estimators.drift import drift, is_blind
from mpmht_jax.estimators.measured_spread import with_measured_spread
from mpmht_jax.estimators.pilots import Comb, Pilots, by_comb, frequency_correlation, seconds_apart
from mpmht_jax.estimators.toeplitz import energy
from mpmht_jax.grid.allocation import Allocation
from mpmht_jax.parts.part import Part
from mpmht_jax.signals.broadcasting import scaled


@dataclass(frozen=True)
class LeastSquares(Part):
    """Averages each pair of pilots with a port's signs, and interpolates over frequency and time.

    Beyond the outer pilots it holds their value. The estimate assumes nothing of the channel. Its
    variance holds the noise, what the lines miss and what leaks in from the ports on the same
    subcarriers. Those two follow from the channel's spread, which is measured if it is not stated.
    """

    def __call__(self, pilots: Pilots) -> tuple[jax.Array, ...]:
        """The estimate and its variance, as `Estimator` describes them."""
        h, variance = by_bundle(_of_band, pilots)
        if pilots.spread or not is_blind(pilots):
            return h, variance
        # This estimate holds its error, where the least-error one is independent of it.
        heard = jax.lax.stop_gradient(energy(h[0]).mean((0, 1)))
        share = (1 - variance[0].mean(0) / (heard + jnp.finfo(heard.dtype).tiny)).clip(0, 1)
        lost = drift(pilots, scaled(h[0], share), scaled(variance[0], share), pilots.noise)
        return h, variance + 2 * jnp.outer(lost, share * heard)[:, None]


def _of_band(pilots: Pilots) -> tuple[jax.Array, jax.Array]:
    pilots = pilots if pilots.spread else with_measured_spread(pilots)
    return by_comb(partial(_estimate, pilots.slot), pilots)


def _estimate(slot: Allocation, comb: Comb) -> tuple[jax.Array, jax.Array]:
    tones = np.arange(comb.offset, slot.subcarriers, 2)
    rows, in_time = _lines(slot.data_symbols, slot.dmrs_symbols, slot.dmrs_length)
    columns, in_frequency = _lines(range(slot.subcarriers), tones, 2)
    signs = comb.in_time[:, rows], comb.in_frequency[:, columns]
    weights = signs[0] * in_time, signs[1] * in_frequency  # [ports, places, neighbours]

    h = _sum("pfa,sfar->sfrp", weights[1], comb.seen[:, columns])
    h = _sum("pta,tafrp->tfrp", weights[0], h[rows])

    ahead, apart = (seconds_apart(slot, x) for x in (slot.data_symbols, slot.dmrs_symbols))
    near = tones[columns]
    lags = (
        (np.take_along_axis(ahead, rows, 1), apart[rows[..., None], rows[:, None]]),
        (np.arange(slot.subcarriers)[:, None] - near, near[..., None] - near[:, None]),
    )

    def moments(axis: int, of: Callable[..., Any], ports: slice) -> tuple[jax.Array, jax.Array]:
        """Along one axis: their correlation with their estimates, and their power in each one."""
        near, among = map(of, lags[axis])
        mixed = weights[axis][:, None] * signs[axis][ports]
        own = _sum("pxa,xal->xpl", (weights[axis] * signs[axis])[ports], near)
        return own, _sum("pqxab,xabl->xpql", mixed[..., None] * mixed[..., None, :], among).real

    kept, passed = [], []
    for spread, ports in comb.spreads:
        own_t, all_t = moments(0, spread.time_factors, ports)
        in_hertz = partial(frequency_correlation, slot, spread.frequency_factors)
        own_f, all_f = moments(1, in_hertz, ports)
        kept.append((own_t[:, None] * own_f[None]).sum(-1).real)
        powers = comb.powers[ports]
        passed.append(jnp.einsum("tpql,fpql,q->tfp", all_t, all_f, powers, precision="highest"))
    missed = comb.powers[None, None] * (1 - 2 * jnp.concatenate(kept, -1)) + sum(passed)
    gain = np.outer((in_time**2).sum(1), (in_frequency**2).sum(1))
    return h, jnp.maximum(missed, 0) + comb.noise * jnp.asarray(gain[..., None], float)


def _lines(wanted: Any, known: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and weights `[wanted, neighbours]` of the two nearest groups of `size` pilots."""
    centres = np.reshape(known, (-1, size)).mean(1)
    place = np.interp(wanted, centres, np.arange(len(centres)))
    groups = (
        np.arange(min(len(centres), 2)) + np.floor(place).clip(0, max(len(centres) - 2, 0))[:, None]
    )
    shares = np.repeat(1 - abs(groups - place[:, None]), size, axis=1) / size
    return (size * groups[..., None] + np.arange(size)).reshape(shares.shape).astype(
        np.int32
    ), shares


def _sum(formula: str, weights: np.ndarray, values: jax.Array) -> jax.Array:
    return jnp.einsum(formula, jnp.asarray(weights, values.dtype), values, precision="highest")
