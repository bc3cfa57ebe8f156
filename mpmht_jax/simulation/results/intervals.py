"""95% intervals for error rates and their differences. The independent unit is the frame."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

_TAIL = 0.025
Z = float(special.ndtri(1 - _TAIL))
_FEW_UNITS = 16
_FEW_BURSTS = 30


class Estimate(NamedTuple):
    """A value and its 95% interval."""

    value: float
    low: float
    high: float


def binomial(errors: float, trials: float) -> Estimate:
    """The exact (Clopper-Pearson) interval."""
    low = special.betaincinv(errors, trials - errors + 1, _TAIL) if errors > 0 else 0
    high = special.betaincinv(errors + 1, trials - errors, 1 - _TAIL) if errors < trials else 1
    return Estimate(errors / trials, float(low), float(high))


def rate(errors: int, squares: int, frames: int, units: int) -> Estimate:
    """The error rate of `units` blocks or bits per frame, which may fail together.

    `squares` is the sum of each frame's errors squared. The exact interval takes each bound as if
    one more frame had come, and gone that way. So does this one, with a beta distribution of the
    frames' mean and variance, and for one unit per frame the two are the same.
    """
    if units == 1:
        return binomial(errors, frames)
    mean, surprise = errors / frames, _surprise(errors, squares, frames, units)

    def bound(extra: float, tail: float) -> float:
        share = (errors + extra) / ((frames + 1) * units)
        variance = (squares + extra**2) / ((frames + 1) * units**2) - share**2
        if variance <= 0:
            return share
        trials = share * (1 - share) / variance * (frames + 2) - 1
        return float(special.betaincinv(share * trials, (1 - share) * trials, tail))

    low = bound(max(mean - surprise, 0), _TAIL)
    return Estimate(errors / (frames * units), low, bound(min(mean + surprise, units), 1 - _TAIL))


def ratio(errors: np.ndarray, trials: np.ndarray) -> Estimate:
    """The error rate of frames with unequal `trials[frames]`, which may fail together.

    It is the exact interval for as many independent trials as would give the same variance, after
    Korn and Graubard. There must be errors, and successes too.
    """
    total, value = trials.sum(), float(errors.sum() / trials.sum())
    variance = max(np.square(errors - value * trials).sum() / total**2, value * (1 - value) / total)
    worth = value * (1 - value) / variance / _widening(errors.sum() ** 2 / (errors @ errors)) ** 2
    return binomial(value * worth, worth) if worth else Estimate(value, 0, 1)


def difference(
    errors: tuple[int, int], squares: tuple[int, int], product: int, frames: int, units: int
) -> Estimate:
    """The first receiver's error rate minus the second's, on the same frames.

    Only frames on which they differ carry information. The interval combines exact ones for the
    two kinds of such frames. With several units per frame, the counts are first re-expressed in
    events of a typical size that give the same mean and variance, and room is left for one far
    larger than those seen.
    """
    gap, spread = errors[0] - errors[1], sum(squares) - 2 * product
    size = sum(squares) / sum(errors) if any(errors) else units
    if spread:
        size = min(size, spread / max(abs(gap), 1))
    trials = frames * units / size
    discordant = min(spread / size**2, trials)
    worse, better = (binomial(max(discordant + s * gap / size, 0) / 2, trials) for s in (1, -1))
    odds = worse.value * better.value / max((1 - worse.value) * (1 - better.value), math.ulp(0))
    correlation = min(math.sqrt(odds), 1)  # the two kinds exclude each other
    widening = _widening(max(discordant, 2)) if units > 1 and spread else 1
    unseen = 0.0
    if units > 1 and any(errors):
        unseen = _surprise(sum(errors) / 2, sum(squares) / 2, frames, units) / (frames * units)

    def reach(first: float, second: float) -> float:
        seen = math.sqrt(first**2 + second**2 + 2 * correlation * first * second)
        return max(widening * seen, math.hypot(seen, Z * unseen))

    value = gap / (frames * units)
    low = value - reach(worse.value - worse.low, better.high - better.value)
    high = value + reach(worse.high - worse.value, better.value - better.low)
    return Estimate(value, max(low, -1), min(high, 1))


def _surprise(errors: float, squares: float, frames: int, units: int) -> float:
    """How far from the mean to put the errors of a frame of a kind that has not been seen yet.

    A few users may all fail at once. To allow that for every bit of a frame would make a BER's
    interval useless, so it gets three typical bursts. A few small bursts do not show that no frame
    is lost whole, with half of its bits wrong, so that is allowed for until there have been many.
    """
    if units <= _FEW_UNITS or not errors:
        return units
    burst, bursts = max(squares / errors - errors / frames, 1), errors**2 / squares
    lost = units / 2 * min(_FEW_BURSTS / bursts, 1) ** 4
    return min(max(3 * burst * _widening(bursts) ** 2, lost), units)


def _widening(events: float) -> float:
    """Student's t over the normal quantile: few events say little about their own size."""
    return float(special.stdtrit(events - 1, 1 - _TAIL)) / Z if events >= 1.5 else math.inf
