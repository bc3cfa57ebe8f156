"""Finding a link's waterfall with a few frames, so that users need not know its SNR."""

import bisect

import numpy as np

from mpmht_jax.link.codes import Uncoded
from mpmht_jax.link.keys import Purpose
from mpmht_jax.simulation.engine import Engine

LOWEST_DB, HIGHEST_DB = -30, 70
_FRAMES = 256


def last_snr_above(engine: Engine, level: float, seed: int, step: float) -> float:
    """The highest multiple of `step` dB at which every receiver's error rate exceeds `level`.

    The rate is the BLER, or the BER if the link is uncoded. The frames are not counted anywhere.
    """
    users = engine.link.users
    uncoded = all(isinstance(user.code, Uncoded) for user in users)

    def below(snr_db: float) -> bool:
        batches = engine.batches(snr_db, seed, 0, _FRAMES, purpose=Purpose.SEARCH)
        errors = np.concatenate([outcome.bit_errors for outcome in batches])
        rates = errors / [user.code.k for user in users] if uncoded else errors > 0
        return bool(rates.mean((0, 2)).min() <= level)

    grid = snr_grid(np.ceil(LOWEST_DB / step) * step, step)
    first_below = bisect.bisect_left(grid, True, key=below)
    if not 0 < first_below < len(grid):
        side = "above" if first_below else "below"
        raise ValueError(
            f"the error rate stays {side} {level:g} from {LOWEST_DB} to {HIGHEST_DB} dB; "
            "change the link, or give the SNRs yourself"
        )
    return grid[first_below - 1]


def snr_grid(start: float, step: float) -> list[float]:
    """SNRs from `start` to the highest that is searched."""
    return [tidy(start + i * step) for i in range(int((HIGHEST_DB - start) / step) + 1)]


def tidy(snr_db: float) -> float:
    """Round away the noise of float arithmetic, so that one SNR is always one point."""
    return round(float(snr_db), 6) + 0.0
