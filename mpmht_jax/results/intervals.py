"""95% intervals for error rates and their differences. The independent unit is the frame."""

import math
from typing import NamedTuple

from scipy import special

_TAIL = 0.025
Z = float(special.ndtri(1 - _TAIL))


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

    `squares` is the sum of each frame's errors squared. This is the exact interval at the number
    of independent trials that would give the same variance (Korn and Graubard's method), and so
    the exact interval itself for one unit per frame.
    """
    share = errors / (frames * units)
    trials = float(frames)  # the worst case, in which a frame's units always fail together
    if units > 1 and 0 < errors < frames * units:
        variance = (frames * squares - errors**2) / (frames * units) ** 2
        independent = frames * min(share * (1 - share) / variance if variance else units, units)
        right = frames * units - errors
        right_squares = frames * units**2 - 2 * units * errors + squares
        events = min(errors**2 / squares, right**2 / right_squares)
        trials = max(trials, independent / _widening(events) ** 2)
    return binomial(errors if units == 1 else share * trials, trials)._replace(value=share)


def difference(
    errors: tuple[int, int], squares: tuple[int, int], product: int, frames: int, units: int
) -> Estimate:
    """The first receiver's error rate minus the second's, on the same frames.

    Only frames on which they differ carry information. The interval combines exact ones for the
    two kinds of such frames. With several units per frame, the counts are first re-expressed in
    events of a typical size that give the same mean and variance.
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

    def reach(first: float, second: float) -> float:
        return widening * math.sqrt(first**2 + second**2 + 2 * correlation * first * second)

    value = gap / (frames * units)
    low = value - reach(worse.value - worse.low, better.high - better.value)
    high = value + reach(worse.high - worse.value, better.value - better.low)
    return Estimate(value, max(low, -1), min(high, 1))


def _widening(events: float) -> float:
    """Student's t over the normal quantile: few events say little about their own size."""
    return float(special.stdtrit(events - 1, 1 - _TAIL)) / Z if events >= 1.5 else math.inf
