"""A rate between its simulated SNRs, with bounds that allow for the shapes that it may have there.

All is done on the scale of normal quantiles, on which a waterfall is nearly straight.
"""

from collections.abc import Mapping

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from mpmht_jax.results.intervals import Estimate, Z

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
    bend = bends(curve)[:, None] if bent else 0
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
    differ, and raises it to as much of the difference as chance does not explain.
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
    return np.clip(alone, *(limits + limits**2)).max(0).clip(max=_SHARPEST)


def quantiles(curve: Curve) -> np.ndarray:
    """Of the rates and their bounds, `[3, points]`. For 0 or 1, the interval's middle is taken."""
    value, low, high = np.array(list(curve.values())).T.clip(0, 1)
    return special.ndtri([np.where((value > 0) & (value < 1), value, (low + high) / 2), low, high])
