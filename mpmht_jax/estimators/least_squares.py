"""Least squares at the pilots, and straight lines between them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.channels.grid import jakes_correlation
from mpmht_jax.estimators.bundles import by_bundle
from mpmht_jax.estimators.measured_spread import with_measured_spread
from mpmht_jax.estimators.pilots import Comb, Pilots, by_comb, frequency_correlation, seconds_apart
from mpmht_jax.grid.allocation import Allocation
from mpmht_jax.parts.part import Part


@dataclass(frozen=True)
class LeastSquares(Part):
    """Averages each pair of pilots with a port's signs, and interpolates over frequency and time.

    Beyond the outer pilots it holds their value. The estimate assumes nothing of the channel. Its
    variance holds the noise, what the lines miss and what leaks in from the ports on the same
    subcarriers. Those two follow from the channel's spread, which is measured if it is not stated.
    """

    def __call__(self, pilots: Pilots) -> tuple[jax.Array, ...]:
        """The estimate and its variance, as `Estimator` describes them."""
        return by_bundle(_of_band, pilots)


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

    def moments(axis: int, of: Callable[..., Any], *lags: np.ndarray) -> tuple[jax.Array, ...]:
        """Along one axis: a port's correlation with its estimate, and each port's power in it."""
        near, among = (
            jnp.concatenate([jnp.repeat(of(s, x)[None], n, 0) for s, n in comb.spreads])
            for x in lags
        )
        mixed = weights[axis][:, None] * signs[axis]
        own = _sum("pxa,pxa->xp", weights[axis] * signs[axis], near)
        return own.real, _sum("pqxab,qxab->xpq", mixed[..., None] * mixed[..., None, :], among).real

    ahead, apart = (seconds_apart(slot, x) for x in (slot.data_symbols, slot.dmrs_symbols))
    lags = np.take_along_axis(ahead, rows, 1), apart[rows[..., None], rows[:, None]]
    own_t, all_t = moments(0, lambda spread, x: jakes_correlation(spread.doppler, x), *lags)
    near = tones[columns]
    lags = np.arange(slot.subcarriers)[:, None] - near, near[..., None] - near[:, None]
    own_f, all_f = moments(
        1, lambda spread, x: frequency_correlation(slot, spread.over_frequency, x), *lags
    )

    missed = comb.powers[None, None] * (1 - 2 * own_t[:, None] * own_f[None])
    missed += jnp.einsum("tpq,fpq,q->tfp", all_t, all_f, comb.powers, precision="highest")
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
