"""The linear estimate with the least error, over all pilots in a window of resource blocks."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.checks import check_integer
from mpmht_jax.channels.grid import STILL, Spread, jakes_correlation, phasor
from mpmht_jax.channels.multipath import delay_spread_field, doppler_field
from mpmht_jax.core.part import Part, child
from mpmht_jax.link.slot.allocation import Allocation
from mpmht_jax.receiver.estimators.pilots import (
    Comb,
    Pilots,
    by_bundle,
    by_comb,
    combs,
    folded,
    frequency_correlation,
    seconds_apart,
)
from mpmht_jax.signals.broadcasting import scaled

_dot = partial(jnp.matmul, precision="highest")
_Terms = list[tuple[jax.Array, jax.Array]]
"""C, the pilots' covariance without noise: a sum of Kronecker products of time and frequency."""

_Modes = tuple[jax.Array, jax.Array]
"""The eigenvalues and eigenvectors of C."""


class _Factors(NamedTuple):
    """Those of G, the covariance of each port's channel with the pilots, for one spread."""

    time: jax.Array  # [data symbols, DMRS symbols]
    frequency: jax.Array  # [subcarriers, pilots]
    weights: jax.Array  # [ports, DMRS symbols, pilots]

    def times(self, x: jax.Array) -> jax.Array:
        """G `x[all pilots, columns]`, as `[ports, data symbols, subcarriers, columns]`."""
        x = scaled(x.reshape(1, *self.weights.shape[1:], -1), self.weights[..., None])
        x = jnp.einsum("fk,pskc->psfc", self.frequency, x, precision="highest")
        weigh = jnp.multiply if jnp.iscomplexobj(self.time) else scaled
        terms = [weigh(x[:, s, None], of[None, :, None, None]) for s, of in enumerate(self.time.T)]
        return sum(terms[1:], terms[0])


class _TapFactors(NamedTuple):
    """Likewise where each tap has a spectrum of its own."""

    time: jax.Array  # [data symbols, DMRS symbols, taps]
    waves: jax.Array  # [subcarriers, taps]
    weights: jax.Array  # [ports, DMRS symbols, pilots, taps]

    def times(self, x: jax.Array) -> jax.Array:
        x = x.reshape(*self.weights.shape[1:3], -1)
        x = jnp.einsum("pskl,skc->pslc", self.weights, x, precision="highest")
        x = (self.time[None, ..., None] * x[:, None]).sum(2)
        return jnp.einsum("fl,ptlc->ptfc", self.waves, x, precision="highest")


class _Cross(NamedTuple):
    """G for all ports."""

    factors: list[_Factors | _TapFactors]

    def times(self, x: jax.Array) -> jax.Array:
        return jnp.concatenate([part.times(x) for part in self.factors])


@dataclass(frozen=True)
class Wiener(Part):
    """Filters over time, frequency and the ports that share subcarriers, all at once.

    It knows the noise and each stream's mean power. It assumes independent antennas, and by
    default the channel's own delay profile and Doppler spectrum, with a direct path's shift. The
    variance that it states is right as far as those assumptions are.

    Attributes:
        delay_spread: Assume an exponential delay profile with this RMS spread, in seconds, and
            Jakes's spectrum on all of it if `doppler` is given too.
        doppler: Assume this greatest Doppler shift, in hertz.
        prbs: The most resource blocks in a window. Each window is filtered on its own.
    """

    delay_spread: float | None = delay_spread_field(None)
    doppler: float | None = doppler_field()
    prbs: int = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("prbs", self.prbs, 1, 32)

    def __call__(self, pilots: Pilots) -> tuple[jax.Array, ...]:
        """The estimate and its variance, as `Estimator` describes them."""
        self._check(pilots)
        return by_bundle(lambda own: by_comb(partial(self._estimate, own), own), pilots)

    def _check(self, pilots: Pilots) -> None:
        if pilots.spread is None and (self.delay_spread is None or self.doppler is None):
            raise ValueError(
                "the Wiener filter needs the channel's spread, which this channel does not state; "
                "give both, as in wiener:delay-spread=300e-9:doppler=100, or use adaptive or ls"
            )

    def _modes(self, comb: Comb, terms: _Terms) -> _Modes:
        # Where frames differ in their statistics, a batch of factorisations could hang a CPU.
        return jax.custom_batching.sequential_vmap(_eigenpairs)(jax.lax.stop_gradient(terms))

    def _estimate(self, pilots: Pilots, comb: Comb) -> tuple[jax.Array, jax.Array]:
        slot, antennas = pilots.slot, pilots.y.shape[-1]
        windows, width = _windows(self.prbs, slot)
        overlap = windows * width - slot.subcarriers  # the last window ends with the band
        edge = slot.subcarriers + overlap - width

        seen = jnp.concatenate([comb.seen[:, : edge // 2], comb.seen[:, -width // 2 :]], axis=1)
        seen = seen.reshape(len(seen), windows, -1, antennas).swapaxes(1, 2)
        terms, cross = self._statistics(slot, comb, width)
        seen = seen.reshape(-1, windows * antennas)
        eps = jnp.finfo(comb.noise.dtype).eps
        assumed = jnp.maximum(comb.noise, least_noise(self.prbs, slot) * eps * comb.powers.sum())
        h, explained, passed = _filtered(terms, cross, assumed, seen, self._modes(comb, terms))
        explained += (assumed - comb.noise) / jax.lax.stop_gradient(assumed) * passed

        def whole(x: jax.Array) -> jax.Array:
            x = jax.lax.collapse(x, 1, 3)
            return jnp.concatenate([x[:, :edge], x[:, edge + overlap :]], axis=1)

        h = h.reshape(*h.shape[:3], windows, antennas).transpose(1, 3, 2, 4, 0)
        powers = comb.powers[None, None]
        variance = jnp.maximum(powers - jnp.moveaxis(explained, 0, -1), eps * powers)
        return whole(h), whole(jnp.repeat(variance[:, None], windows, axis=1))

    def _statistics(self, slot: Allocation, comb: Comb, width: int) -> tuple[_Terms, _Cross]:
        """The covariance of a window's pilots without noise, and theirs with the channel."""
        terms, factors = [], []
        for spread, ports in comb.spreads:
            own = {x: getattr(comb, x)[ports] for x in ("powers", "in_time", "in_frequency")}
            found = self._of_spread(slot, spread or STILL, comb._replace(**own), width)
            terms += found[0]
            factors.append(found[1])
        return terms, _Cross(factors)

    def _of_spread(
        self, slot: Allocation, spread: Spread, comb: Comb, width: int
    ) -> tuple[_Terms, _Factors | _TapFactors]:
        if self.doppler is not None:
            spread = (spread if self.delay_spread is None else STILL)._replace(doppler=self.doppler)
        if spread.shifts is not None and self.delay_spread is None:
            return _of_taps(slot, spread, comb, width)

        def over_time(seconds: np.ndarray) -> jax.Array:
            if spread.shifts is None:
                return jakes_correlation(spread.doppler, seconds)
            return scaled(spread.time_factors(seconds), spread.powers).sum(-1)

        def exponential(hertz: np.ndarray) -> jax.Array:
            phase = 2 * np.pi * self.delay_spread * jnp.asarray(hertz, float)  # type: ignore[operator]
            return 1 / jax.lax.complex(jnp.ones_like(phase), phase)

        profile = spread.over_frequency if self.delay_spread is None else exponential
        lags = np.subtract.outer(np.arange(width), np.arange(comb.offset, width, 2))
        frequency = frequency_correlation(slot, profile, lags)
        time, among = (
            over_time(seconds_apart(slot, symbols))
            for symbols in (slot.data_symbols, slot.dmrs_symbols)
        )
        signs = jnp.asarray(comb.in_frequency[:, : width // 2], float)
        weighted, terms = comb.powers[:, None] * signs, []
        for cover in np.unique(comb.in_time, axis=0):
            own = np.flatnonzero((comb.in_time == cover).all(1)).astype(np.int32)
            shared = scaled(frequency[comb.offset :: 2], _dot(weighted[own].T, signs[own]))
            terms.append((scaled(among, np.outer(cover, cover)).astype(shared.dtype), shared))
        return terms, _Factors(time, frequency, scaled(weighted[:, None], comb.in_time[..., None]))


@dataclass(frozen=True)
class _Factorised(Wiener):
    modes: dict[tuple[int, int], _Modes] = child(None)

    def _modes(self, comb: Comb, terms: _Terms) -> _Modes:
        return self.modes[comb.offset, comb.seen.shape[1]]


def factorised(wiener: Wiener, pilots: Pilots) -> Wiener:
    """`wiener` with its factorisations made, for all pilots that have these powers and spreads."""
    wiener._check(pilots)
    modes = {}
    for own, _ in folded(pilots):
        for comb in combs(own):
            terms = wiener._statistics(own.slot, comb, _windows(wiener.prbs, own.slot)[1])[0]
            modes[comb.offset, comb.seen.shape[1]] = _eigenpairs(terms)
    return _Factorised(wiener.delay_spread, wiener.doppler, wiener.prbs, modes)


def least_noise(prbs: int, slot: Allocation) -> int:
    """The noise on a pilot, in rounding errors of its power, below which those pass for signal."""
    return 4 * len(slot.dmrs_symbols) * _windows(prbs, slot)[1] // 2


def _windows(prbs: int, slot: Allocation) -> tuple[int, int]:
    """How many there are, and the subcarriers of each."""
    windows = -(-slot.prbs // prbs)
    return windows, 12 * -(-slot.prbs // windows)


def _of_taps(
    slot: Allocation, spread: Spread, comb: Comb, width: int
) -> tuple[_Terms, _TapFactors]:
    """The statistics of ports whose correlation is no product of time and frequency."""
    hertz = jnp.asarray(1e3 * slot.scs * np.arange(width), float)
    waves = phasor(-jnp.outer(hertz, jnp.asarray(spread.delays, float)))
    signs = comb.in_time[:, :, None] * comb.in_frequency[:, None, : width // 2]
    sent = waves[None, None, comb.offset :: 2] * jnp.asarray(signs[..., None], waves.dtype)
    weights = scaled(scaled(sent.conj(), spread.powers), comb.powers[:, None, None, None])
    time, among = (
        spread.time_factors(seconds_apart(slot, symbols))
        for symbols in (slot.data_symbols, slot.dmrs_symbols)
    )
    whole = jnp.einsum("pskl,stl,ptjl->sktj", sent, among, weights, precision="highest")
    term = jnp.ones((1, 1), whole.dtype), whole.reshape(signs[0].size, -1)
    return [term], _TapFactors(time, waves, weights)


def _covariance(terms: _Terms) -> jax.Array:
    return jnp.stack([jnp.kron(*term) for term in terms]).sum(0)


def _eigenpairs(terms: _Terms) -> _Modes:
    """Frames at any SNR share them."""
    if len(terms) == 1:
        values, vectors = map(jnp.kron, *map(jnp.linalg.eigh, terms[0]))
    else:
        values, vectors = jnp.linalg.eigh(_covariance(terms))
    return jnp.maximum(values, 0), vectors


@jax.custom_jvp
def _filtered(
    terms: _Terms, cross: _Cross, noise: jax.Array, seen: jax.Array, modes: _Modes
) -> Any:
    """G (C + σ² I)⁻¹ `seen`, and the diagonals of G (C + σ² I)⁻¹ Gᴴ and σ² G (C + σ² I)⁻² Gᴴ.

    The last is the noise that passes the filter. It has no derivative.
    """
    vectors, gains = modes[1], 1 / (modes[0] + noise)
    solved = _dot(vectors, scaled(_dot(vectors.conj().T, seen), gains[:, None]))
    reach = cross.times(vectors)
    energy = reach.real**2 + reach.imag**2
    return cross.times(solved), _dot(energy, gains), _dot(energy, scaled(gains, noise) * gains)


@_filtered.defjvp
def _(primals: Any, tangents: Any) -> Any:
    # Equal eigenvalues are the rule here, and the eigenvectors have no derivative at them. These
    # forms have the same values and first derivatives, with the inverse held fixed.
    _, cross, noise, seen, (values, vectors) = primals
    gains = 1 / (values + noise)
    inverse = scaled(vectors.conj().T, gains[:, None])
    solved = _dot(vectors, _dot(inverse, seen))
    weights = jnp.tensordot(cross.times(vectors), inverse, 1, precision="highest")
    weighed = partial(jnp.tensordot, weights, axes=1, precision="highest")

    def stationary(terms: _Terms, cross: _Cross, noise: jax.Array, seen: jax.Array) -> Any:
        identity = jnp.eye(len(seen), dtype=seen.dtype)
        total = _covariance(terms) + scaled(identity, noise)
        fit = 2 * cross.times(identity) - weighed(total)
        h = cross.times(solved) + weighed(seen - _dot(total, solved))
        return h, (fit * weights.conj()).real.sum(-1)

    found = _filtered(*primals)
    return found, (*jax.jvp(stationary, primals[:4], tangents[:4])[1], jnp.zeros_like(found[2]))
