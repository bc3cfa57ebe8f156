"""Finding a link's waterfall with a few frames, so that users need not know its SNR."""

import bisect
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress

import numpy as np

from mpmht_jax.core.own_parts import own_parts
from mpmht_jax.link.keys import Purpose
from mpmht_jax.receiver.passes import decodes_itself
from mpmht_jax.simulation.engine import Engine
from mpmht_jax.simulation.labels import label_setup
from mpmht_jax.simulation.results.crossing import NoCrossingError, bracket, is_coarse
from mpmht_jax.simulation.results.metrics import as_loss, moments
from mpmht_jax.simulation.results.results import Results
from mpmht_jax.simulation.results.tally import Tally
from mpmht_jax.simulation.setup_checks import FLIPPED_SIGN

LOWEST_DB, HIGHEST_DB = -30, 70
_FRAMES = 256
_ERRORS = 30  # at each SNR on the way to a low BLER
_MOST_STEPS = 120


def last_snr_above(
    engine: Engine, level: float, seed: int, step: float, metric: str = "bler"
) -> float:
    """The highest multiple of `step` dB at which every receiver's loss in `metric` exceeds `level`.

    The frames are not counted anywhere.
    """
    labels = label_setup(engine.link, engine.bank.receivers)
    receivers = range(len(engine.bank.receivers))

    def below(snr_db: float) -> bool:
        batches = engine.batches(snr_db, seed, 0, _FRAMES, purpose=Purpose.SEARCH)
        tally = sum(map(Tally.of, batches), Tally.empty(labels))
        return min(moments(tally, labels, metric, i).rate(i).value for i in receivers) <= level

    grid = snr_grid(np.ceil(LOWEST_DB / step) * step, step)
    first_below = bisect.bisect_left(grid, True, key=below)
    if not 0 < first_below < len(grid):
        side = "above" if first_below else "below"
        own = first_below and (own_parts(engine.bank) or decodes_itself(engine.link, None))
        hint = f"{FLIPPED_SIGN}. Otherwise " if own else ""
        raise ValueError(
            f"the error rate stays {side} {level:g} from {LOWEST_DB} to {HIGHEST_DB} dB; {hint}"
            "change the link, or give the SNRs yourself"
        )
    return grid[first_below - 1]


def snr_near(engine: Engine, bler: float, start: float, seed: int, step: float) -> float:
    """The step from `start` upwards at which the best receiver's BLER is nearest `bler`."""
    rates = {}
    for snr_db in snr_grid(start, step)[:_MOST_STEPS]:
        frames, errors = 0, 0.0
        for outcome in engine.batches(snr_db, seed, 0, int(_ERRORS / bler), purpose=Purpose.SEARCH):
            frames += len(outcome.invalid)
            errors = errors + outcome.block_errors.mean(2).sum(0)
            if np.min(errors) >= _ERRORS:
                break
        rates[snr_db] = (np.min(errors) + 0.5) / frames
        if rates[snr_db] <= bler:
            return min(rates, key=lambda snr: abs(np.log(rates[snr] / bler)))
    raise ValueError(
        f"the BLER stays above {bler:g} from {start:g} to {snr_db:g} dB; aim at a higher one, or "
        "give the SNR yourself"
    )


def midpoints(
    results: Results, snrs: Collection[float], target: float, metric: str
) -> dict[float, tuple[int, ...]]:
    """The middle of each step of `snrs` that is too coarse for `target`, and who crosses in it."""
    inside, coarse, loss = defaultdict(list), set(), as_loss(target, metric)
    for index in range(len(results.names)):
        # Other points may be unfinished, and a resumed run must choose as it did before.
        curve = {snr: x for snr, x in results.losses(index, metric).items() if snr in snrs}
        with suppress(NoCrossingError):
            middle = tidy(sum(bracket(curve, loss)) / 2)
            inside[middle].append(index)
            if is_coarse(curve, loss):
                coarse.add(middle)
    return {middle: tuple(inside[middle]) for middle in sorted(coarse)}


def snr_grid(start: float, step: float) -> list[float]:
    """SNRs from `start` to the highest that is searched."""
    return [tidy(start + i * step) for i in range(int((HIGHEST_DB - start) / step) + 1)]


def tidy(snr_db: float) -> float:
    """Round away the noise of float arithmetic, so that one SNR is always one point."""
    return round(float(snr_db), 6) + 0.0
