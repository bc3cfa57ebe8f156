"""Channels over time and frequency: where they are asked for, how they spread, and what leaks.

The receiver's FFT window begins where the normal cyclic prefix ends. A path whose symbol covers
the part c of that window, with a Doppler shift of ε subcarriers, keeps the amplitude c · sinc(c ε)
in its own resource element. In a loaded carrier the rest of its power returns from the neighbours.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

SYMBOLS_PER_SLOT = 14
JAKES_SHIFTS = np.cos(np.pi * (np.arange(32) + 0.5) / 32)
"""Equal rays with these shifts have the correlation J₀, to rounding below an argument of 40."""
_PREFIX = 144 / 2048  # of the window (TS 38.211, 5.3.1)


class Grid(NamedTuple):
    """The resource elements of one slot, at which a channel's `response(key, grid)` is wanted.

    Attributes:
        symbols: The number `[symbols]` of each OFDM symbol, from the start of the frame. A
            retransmission has the same key and later numbers.
        span: All numbers of a frame are below this.
        subcarriers: How many adjacent subcarriers.
        spacing: Their distance in hertz.
        antennas: Nr.
        layers: The streams of each user; in a downlink, the base station's antennas alone.
        direction: "uplink" or "downlink".
    """

    symbols: Any
    span: int
    subcarriers: int
    spacing: Any
    antennas: int
    layers: tuple[int, ...]
    direction: str = "uplink"

    @property
    def times(self) -> jax.Array:
        """When each symbol is sent, in seconds."""
        return jnp.asarray(self.symbols, float) * symbol_seconds(self.spacing)

    @property
    def frequencies(self) -> jax.Array:
        """Each subcarrier's distance from the first, in hertz."""
        return jnp.arange(self.subcarriers, dtype=float) * self.spacing


class Spread(NamedTuple):
    """Taps with `delays` in seconds and `powers` that sum to 1, and their greatest Doppler shift.

    Each has Jakes's spectrum, unless `shifts[taps, rays]` gives those of its equally strong rays,
    as shares of `doppler`. The correlation over time and frequency is the sum over the last axis
    of `time_factors` times `frequency_factors`.
    """

    delays: Any
    powers: Any
    doppler: Any
    shifts: Any = None

    def over_frequency(self, hertz: ArrayLike) -> jax.Array:
        """The correlation E[h(f + hertz) h*(f)], for `hertz[lags]`."""
        return self._of_taps(hertz).sum(1)

    def frequency_factors(self, hertz: ArrayLike) -> jax.Array:
        """Each tap's part of that, `[lags, taps]`, or `[lags, 1]` if all have one spectrum."""
        return self.over_frequency(hertz)[:, None] if self.shifts is None else self._of_taps(hertz)

    def time_factors(self, seconds: ArrayLike) -> jax.Array:
        """Likewise E[g(t + seconds) g*(t)] of each tap g at power 1, `[..., taps or 1]`."""
        if self.shifts is None:
            return jakes_correlation(self.doppler, seconds)[..., None].astype(complex)
        turns = self.doppler * jnp.asarray(seconds, float)
        return phasor(jnp.tensordot(turns, jnp.asarray(self.shifts, float), 0)).mean(-1)

    def _of_taps(self, hertz: ArrayLike) -> jax.Array:
        turns = -jnp.outer(jnp.asarray(hertz, float), jnp.asarray(self.delays, float))
        return phasor(turns) * jnp.asarray(self.powers, complex)[None]


STILL = Spread(np.zeros(1), np.ones(1), 0.0)
"""A channel that is the same all over the slot."""


def jakes_correlation(doppler: ArrayLike, seconds: ArrayLike) -> jax.Array:
    """J₀(2π · doppler · seconds), by the integral that defines it."""
    phase = 2 * np.pi * doppler * jnp.asarray(seconds, float)
    return jnp.cos(jnp.tensordot(phase, jnp.asarray(JAKES_SHIFTS, float), 0)).mean(-1)


def symbol_seconds(spacing: Any) -> Any:
    """The mean length of an OFDM symbol with its normal cyclic prefix."""
    return 15 / (SYMBOLS_PER_SLOT * spacing)


def phasor(turns: jax.Array) -> jax.Array:
    """exp(2πj · turns)."""
    angle = 2 * np.pi * (turns - jnp.round(turns))
    return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))


class HasLeakage(Protocol):
    """Gives the share `[Nt]` that each column of its response leaks, where no spread tells it."""

    def leakage(self, key: jax.Array, grid: Grid, /) -> jax.Array: ...


def path_leakage(delays: ArrayLike, shifts: ArrayLike, spacing: Any) -> jax.Array:
    """That of paths with `delays[...]` in seconds and Doppler `shifts[...]` in hertz."""
    late, turns = (jnp.asarray(x, float) for x in (delays * spacing, shifts / spacing))
    missed = jnp.maximum(late - _PREFIX, -late).clip(0, 1)
    covered = 1 - missed
    # For slow paths 1 − sinc² would be all rounding, so they take its series.
    square = (np.pi * covered * turns) ** 2
    series = square / 3 * (1 - 2 / 15 * square)
    shifted = jnp.where(square < 0.04, series, 1 - jnp.sinc(covered * turns) ** 2)
    return missed * (1 + covered) + covered**2 * shifted


def spread_leakage(spread: Spread, spacing: Any) -> jax.Array:
    """That of all the taps of `spread`."""
    shares = JAKES_SHIFTS[None] if spread.shifts is None else spread.shifts
    delays, powers, shares = (jnp.asarray(x, float) for x in (spread.delays, spread.powers, shares))
    return (powers * path_leakage(delays[:, None], spread.doppler * shares, spacing).mean(1)).sum()
