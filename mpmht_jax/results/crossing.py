"""Where a curve of error rates meets a target."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mpmht_jax.results.interpolation import Curve, bends, filled, quantiles
from mpmht_jax.results.intervals import Estimate

_STAIR = 3  # the bend from which a step may hide one


class NoCrossingError(ValueError):
    """The points do not show where a curve meets the target."""


def crossing(curve: Curve, target: float, extend: bool = False, bent: bool = True) -> Estimate:
    """The SNR at which `curve` first falls through `target`.

    The interval runs from where the lower bounds first fall through it to where the upper bounds
    last do. That holds however the points are correlated, as they are when they share their
    frames. A side that the points do not close is open, unless `extend` can prolong its bounds.
    With `bent` False, the interval leaves out the error of the interpolation.
    """
    left, right = bracket(curve, target)
    if not curve[right].value:
        raise NoCrossingError(f"no errors at {right:g} dB; add frames or closer SNRs")
    snrs, rates, lows, highs = filled(curve, bent)
    value = _falls(snrs, rates, target)[0]
    low = _falls(snrs, lows, target)[0] if lows[0] >= target else -math.inf
    high = max((x for x in _falls(snrs, highs, target) if x >= value), default=math.inf)
    if extend:
        first, last = min(curve), max(curve)
        if low == -math.inf and curve[first].low > curve[right].low > 0:
            low = _prolonged(curve, first, right, target, 1)
        if high == math.inf and curve[left].high > curve[last].high:
            high = _prolonged(curve, left, last, target, 2)
    return Estimate(value, low, high)


def bracket(curve: Curve, target: float) -> tuple[float, float]:
    """The first neighbouring SNRs between which `curve` falls through `target`."""
    for left, right in pairwise(curve):
        if curve[left].value >= target > curve[right].value:
            return left, right
    side = "higher" if all(point.value >= target for point in curve.values()) else "lower"
    raise NoCrossingError(f"the curve does not fall through {target:g}; add {side} SNRs")


def is_coarse(curve: Curve, target: float) -> bool:
    """Whether the step round `target` limits the crossing more than the counts at its ends do."""
    end = curve[bracket(curve, target)[1]]
    if not end.value:
        return end.high < target
    full, counted = (crossing(curve, target, bent=bent) for bent in (True, False))
    return full.high - full.low > 2 * (counted.high - counted.low)


def sensitivities(curve: Curve, target: float) -> dict[float, float]:
    """The derivative of the crossing SNR by the rate at each of the two points that fix it."""
    left, right = bracket(curve, target)
    above, below = levels = quantiles({x: curve[x] for x in (left, right)})[0]
    share = (crossing(curve, target, bent=False).value - left) / (right - left)
    densities = np.exp(-(levels**2) / 2) / math.sqrt(2 * math.pi)
    slopes = (right - left) / (above - below) * np.array([1 - share, share]) / densities
    return dict(zip((left, right), slopes.tolist(), strict=True))


def unlikeness(curves: Sequence[Curve], target: float) -> float:
    """The share of two crossings' interpolation errors that may remain in their difference.

    Curves that nearly meet at both ends of a step err alike within it, unless it may hide a stair.
    """
    ends, others = (bracket(curve, target) for curve in curves)
    if ends != others:
        return 1
    a, b = (quantiles({x: curve[x] for x in ends})[0] for curve in curves)
    bend = max(bends(curve)[list(curve).index(ends[0])] for curve in curves)
    return min(max(*np.abs(a - b).tolist(), float(bend) - _STAIR), 1)


def _falls(snrs: np.ndarray, rates: np.ndarray, target: float) -> list[float]:
    """Each SNR at which straight lines between the points fall through `target`."""
    i = np.flatnonzero((rates[:-1] >= target) & (target > rates[1:]))
    shares = (rates[i] - target) / (rates[i] - rates[i + 1])
    return (snrs[i] + shares * (snrs[i + 1] - snrs[i])).tolist()


def _prolonged(curve: Curve, left: float, right: float, target: float, which: int) -> float:
    above, below = curve[left][which], curve[right][which]
    return left + (right - left) * math.log(above / target) / math.log(above / below)
