"""The share of a signal's power that OFDM spills into other symbols and subcarriers.

The receiver's FFT window begins where the normal cyclic prefix ends. A path whose symbol covers
the part c of that window, with a Doppler shift of ε subcarriers, keeps the amplitude c · sinc(c ε)
in its own resource element. In a loaded carrier the rest of its power returns from the neighbours.
"""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mpmht_jax.channels.grid import Grid, symbol_seconds
from mpmht_jax.signals.broadcasting import like

_PREFIX = 144 / 2048  # of the window (TS 38.211, 5.3.1)
_JAKES_SHIFTS = np.cos(np.pi / 2 * (np.arange(8) + 0.5) / 8)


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


def fading_leakage(
    delays: ArrayLike, powers: ArrayLike, doppler: ArrayLike, spacing: Any
) -> jax.Array:
    """That of `[taps]` with Jakes's spectrum, whose `doppler` is one number or one for each."""
    delays, powers = (jnp.asarray(x, float) for x in (delays, powers))
    shifts = jnp.outer(jnp.asarray(doppler, float), jnp.asarray(_JAKES_SHIFTS, float))
    return (powers * path_leakage(delays[:, None], shifts, spacing).mean(1)).sum()


def column_leakage(
    gains: jax.Array, delays: jax.Array, shifts: ArrayLike, spacing: float
) -> jax.Array:
    """That `[K · antennas]` of paths `[1, K, paths, Nr, antennas]`, whose powers add."""
    leaked = abs(gains) ** 2 * path_leakage(delays, like(shifts, delays), spacing)
    return (leaked.sum((0, 2, 3)) / _column_energy(gains)).ravel()


def apparent_shifts(h: jax.Array, gains: jax.Array, spacing: float) -> jax.Array:
    """The RMS Doppler shift of such paths, from `h[symbols, subcarriers, K, Nr, antennas]`."""
    change = (abs(jnp.diff(h, axis=0)) ** 2).mean((0, 1)).sum(1) / _column_energy(gains)
    return jnp.sqrt(change)[:, None, None] / (2 * np.pi * symbol_seconds(spacing))


def _column_energy(gains: jax.Array) -> jax.Array:
    energy = (abs(gains) ** 2).sum((0, 2, 3))
    return jnp.where(energy > 0, energy, 1)
