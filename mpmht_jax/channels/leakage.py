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

from mpmht_jax.channels.grid import JAKES_SHIFTS, Grid, Spread

_PREFIX = 144 / 2048  # of the window (TS 38.211, 5.3.1)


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
