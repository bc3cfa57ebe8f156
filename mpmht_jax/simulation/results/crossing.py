"""A curve of error rates between its simulated SNRs, and where it meets a target.

All is done on the scale of normal quantiles, on which a waterfall is nearly straight.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from mpmht_jax.simulation.results.intervals import Estimate, Z

_STAIR = 3  # the bend from which a step may hide one


Curve = Mapping[float, Estimate]  # by SNR, in rising order

_SHARES = np.arange(1, 256) / 256  # of a step, at which a curve is filled in
_FLOOR_BEND = 2  # per dB, where a waterfall meets its floor
_SHARPEST = 12  # This bend leaves only that a rate lies between its neighbours.


def filled(curve: Curve, bent: bool = True) -> np.ndarray:
    """SNRs close enough for straight lines, and the rate, its lower and its upper bound: `[4, n]`.

    The rate follows a monotone cubic. The bounds go from one point's to the next as it does, but
    earlier or later by each step's `bends`, unless `bent` is False.
    """
    points = np.array([(snr_db, *rate) for snr_db, rate in curve.items()]).T
    if len(curve) < 2:
        return points
    snrs, levels = points[0], quantiles(curve)
    inside = snrs[:-1, None] + np.diff(snrs)[:, None] * _SHARES
    middle, falls = PchipInterpolator(snrs, levels[0])(inside), np.diff(levels[0])[:, None]
    done = np.broadcast_to(_SHARES, inside.shape).copy()
    np.divide(middle - levels[0, :-1, None], falls, out=done, where=falls != 0)
    odds = special.logit(done.clip(_SHARES[0] ** 3, 1 - _SHARES[0] ** 3))
    bend = bends(curve).max(0)[:, None] if bent else 0
    shares = special.expit([odds - bend, odds + bend])
    low, high = ((1 - shares) * x[:-1, None] + shares * x[1:, None] for x in levels[1:])
    between = np.stack([inside, *special.ndtr([middle, low.min(0), high.max(0)])])
    ends = np.sort([points[1, :-1], points[1, 1:]], axis=0)
    between[1] = between[1].clip(*ends[..., None])  # so that rates of 0 and 1 stay so
    steps = np.concatenate([points[:, :-1, None], between], axis=2)
    return np.column_stack([steps.reshape(4, -1), points[:, -1]])


def bends(curve: Curve) -> np.ndarray:
    """How far each step may stray from the cubic, in the log odds of the share of its fall done.

    Alone, a step may bend the more the longer it is and the further it falls, since a knee, a
    floor or a stair may hide in it. A neighbouring step limits that to how much their slopes
    differ, and raises it to as much of the difference as chance does not explain. The result is
    `[2, steps]`, as judged from the left and from the right.
    """
    steps, (levels, low, high) = np.diff(list(curve)), quantiles(curve)
    errors = (high - low) / (2 * Z)
    slopes, doubts = np.diff(levels) / steps, np.hypot(errors[:-1], errors[1:]) / steps
    alone = (1.5 * steps**2 + np.diff(levels) ** 2 / 6) ** 2
    if len(steps) == 1:  # No other step shows whether the curve is turning into a floor.
        alone += _FLOOR_BEND * steps
    change, chance = np.abs(np.diff(slopes)), doubts[:-1] + doubts[1:]
    unit = np.minimum(np.abs(slopes[:-1]), np.abs(slopes[1:])) * (steps[:-1] + steps[1:]) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        least = np.where(change > chance, (change - chance) / unit, 0)
        most = np.where(np.isfinite(chance) & (unit > 0), (change - chance / 2) / unit, np.inf)
    least, most = np.pad(least, 1), np.pad(most, 1, constant_values=np.inf)
    # A small difference comes from a smooth bend, and a large one may come from a stair.
    limits = np.array([[least[:-1], least[1:]], [most[:-1], most[1:]]]).clip(0) * steps
    return np.clip(alone, *(limits + limits**2)).clip(max=_SHARPEST)


def quantiles(curve: Curve) -> np.ndarray:
    """Of the rates and their bounds, `[3, points]`. For 0 or 1, the interval's middle is taken."""
    value, low, high = np.array(list(curve.values())).T.clip(0, 1)
    return special.ndtri([np.where((value > 0) & (value < 1), value, (low + high) / 2), low, high])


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
    That needs both ends to lie on flats, since a slope would show how far the curves are apart.
    """
    ends, others = (bracket(curve, target) for curve in curves)
    if ends != others:
        return 1
    a, b = (quantiles({x: curve[x] for x in ends})[0] for curve in curves)
    return min(
        max(*np.abs(a - b).tolist(), _bends_at(curves, ends[0]).min(1).max().item() - _STAIR), 1
    )


def least_share(curves: Sequence[Curve], target: float) -> float:
    """The share of a gain that a bend leaves, by making the step steeper where the curves cross.

    It is 0 unless they cross in one step and have one order at both its ends, which they are then
    taken to keep within it.
    """
    ends, others = (bracket(curve, target) for curve in curves)
    if ends != others or math.prod(curves[0][x].value - curves[1][x].value for x in ends) <= 0:
        return 0
    return math.exp(-_bends_at(curves, ends[0]).max())


def _bends_at(curves: Sequence[Curve], left: float) -> np.ndarray:
    return np.array([bends(curve)[:, list(curve).index(left)] for curve in curves])


def _falls(snrs: np.ndarray, rates: np.ndarray, target: float) -> list[float]:
    """Each SNR at which straight lines between the points fall through `target`."""
    i = np.flatnonzero((rates[:-1] >= target) & (target > rates[1:]))
    shares = (rates[i] - target) / (rates[i] - rates[i + 1])
    return (snrs[i] + shares * (snrs[i + 1] - snrs[i])).tolist()


def _prolonged(curve: Curve, left: float, right: float, target: float, which: int) -> float:
    above, below = curve[left][which], curve[right][which]
    return left + (right - left) * math.log(above / target) / math.log(above / below)
