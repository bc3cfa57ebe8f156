"""Where a curve of error rates meets a target, by interpolating the log of the rate."""

import math
from collections.abc import Mapping
from itertools import pairwise

from mpmht_jax.results.intervals import Estimate

Curve = Mapping[float, Estimate]  # by SNR, in rising order


class NoCrossingError(ValueError):
    """The points do not show where a curve meets the target."""


def crossing(curve: Curve, target: float, extend: bool = False) -> Estimate:
    """The SNR at which `curve` first falls through `target`.

    The interval runs from where the lower bounds first fall through it to where the upper bounds
    last do. That holds however the points are correlated, as they are when they share their
    frames. A side that the points do not close is open, unless `extend` can prolong its bounds.
    """
    around = bracket(curve, target)
    value = _interpolate(curve, *around, target, 0)
    pairs = list(pairwise(curve))
    low, high = -math.inf, math.inf
    if curve[pairs[0][0]].low >= target:
        left, right = next(pair for pair in pairs if curve[pair[1]].low < target)
        low = _interpolate(curve, left, right, target, 1) if curve[right].low else left
    for left, right in pairs:
        if right >= value and curve[left].high >= target > curve[right].high:
            high = _interpolate(curve, left, right, target, 2)
    if extend:
        first, last = pairs[0][0], pairs[-1][1]
        if low == -math.inf and curve[first].low > curve[around[1]].low > 0:
            low = _interpolate(curve, first, around[1], target, 1)
        if high == math.inf and curve[around[0]].high > curve[last].high:
            high = _interpolate(curve, around[0], last, target, 2)
    return Estimate(value, low, high)


def sensitivities(curve: Curve, target: float) -> dict[float, float]:
    """The derivative of the crossing SNR by the rate at each of the two points that fix it."""
    left, right = bracket(curve, target)
    above, below = curve[left].value, curve[right].value
    scale = (right - left) / math.log(above / below) ** 2
    return {
        left: scale * math.log(target / below) / above,
        right: scale * math.log(above / target) / below,
    }


def bracket(curve: Curve, target: float) -> tuple[float, float]:
    """The first neighbouring SNRs between which `curve` falls through `target`."""
    for left, right in pairwise(curve):
        if curve[left].value >= target > curve[right].value:
            if not curve[right].value:
                raise NoCrossingError(f"no errors at {right:g} dB; add frames or closer SNRs")
            return left, right
    side = "higher" if all(point.value >= target for point in curve.values()) else "lower"
    raise NoCrossingError(f"the curve does not fall through {target:g}; add {side} SNRs")


def _interpolate(curve: Curve, left: float, right: float, target: float, which: int) -> float:
    above, below = curve[left][which], curve[right][which]
    return left + (right - left) * math.log(above / target) / math.log(above / below)
