"""Least squares at the pilots, straight lines between them, and the spread that they show."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import j0, roots_laguerre

from mpmht_jax.channels.grid import Spread, symbol_seconds
from mpmht_jax.core.part import Part
from mpmht_jax.link.slot.allocation import Allocation
from mpmht_jax.receiver.estimators.drift import drift, is_blind
from mpmht_jax.receiver.estimators.pilots import (
    Comb,
    Pilots,
    by_bundle,
    by_comb,
    combs,
    frequency_correlation,
    seconds_apart,
)
from mpmht_jax.receiver.estimators.toeplitz import energy
from mpmht_jax.signals.broadcasting import scaled

_PERIOD = 2  # pilots, after which the signs of all ports repeat in frequency
# Three taps with the first five moments of an exponential profile.
_DELAYS, _POWERS = roots_laguerre(3)
_PHASES = np.linspace(0, 3.8, 64)  # over which J₀ falls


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


def with_measured_spread(pilots: Pilots) -> Pilots:
    """`pilots` with the spread that they show, and with their powers faded as this slot is."""
    found = combs(pilots)
    seen, noise = jax.lax.stop_gradient(
        (jnp.concatenate([x.seen for x in found], -1), found[0].noise)
    )
    power = len(found) * jnp.maximum((abs(seen) ** 2).mean() - noise, 0)
    fade = power / jnp.maximum(pilots.powers.sum(), jnp.finfo(power.dtype).tiny)
    return pilots._replace(spread=_spread(pilots.slot, seen, noise), powers=fade * pilots.powers)


def _spread(slot: Allocation, seen: jax.Array, noise: jax.Array) -> Spread:
    """A shifted exponential profile and a Doppler shift that fit `seen[symbols, pilots, ...]`.

    One DMRS position shows no motion, which is then left to `drift`.
    """

    def correlation(later: jax.Array, earlier: jax.Array) -> jax.Array:
        power = (abs(later) ** 2 + abs(earlier) ** 2).mean() / 2 - noise
        # In noise alone, the channel is taken to stand still.
        found = (later * earlier.conj()).mean() / jnp.maximum(power, noise).astype(seen.dtype)
        return jnp.where(power > noise, found, 1)

    along = correlation(seen[:, _PERIOD:], seen[:, :-_PERIOD])
    width = jnp.sqrt(jnp.maximum(1 / jnp.maximum(abs(along), 0.1) ** 2 - 1, 0))
    phases = width * jnp.asarray(_DELAYS, float) - jnp.angle(along) - jnp.arctan(width)
    delays = phases / (2 * np.pi * 2 * _PERIOD * 1e3 * slot.scs)
    if len(seen) == (step := slot.dmrs_length):
        return Spread(delays, _POWERS, 0.0)
    seconds = np.diff(slot.dmrs_symbols[::step]).mean() * symbol_seconds(1e3 * slot.scs)
    # 1 − J₀ grows with the square of the phase, so its root can be interpolated.
    drop = jnp.sqrt(jnp.maximum(1 - correlation(seen[step:], seen[:-step]).real, 0))
    table = (jnp.asarray(x, float) for x in (np.sqrt(1 - j0(_PHASES)), _PHASES))
    return Spread(delays, _POWERS, jnp.interp(drop, *table) / float(2 * np.pi * seconds))
