"""Which MCS has the most goodput at each SNR: the envelope, and where each one takes over."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpmht_jax.results.crossing import Curve, NoCrossingError
from mpmht_jax.results.intervals import Estimate

_VALUE, _LOW, _HIGH = range(3)
_POINTS = 10_001  # on which crossings are looked for


class Option(NamedTuple):
    """An MCS's goodput by SNR, and its goodput without errors."""

    curve: Curve
    peak: float

    def at(self, snr_db: np.ndarray, which: int) -> np.ndarray:
        """Its value or a bound, on straight lines between its points.

        Beyond them, the bounds use only that goodput rises from 0 to the peak. The value is 0
        before them, and goes on along its last line after them.
        """
        x, y = np.array(list(self.curve)), np.array(list(self.curve.values()))[:, which]
        if which == _HIGH:
            return np.interp(snr_db, x, y, right=self.peak)
        rise = max((y[-1] - y[-2]) / (x[-1] - x[-2]), 0) if len(x) > 1 and which == _VALUE else 0
        beyond = rise * np.maximum(snr_db - x[-1], 0)
        return np.minimum(np.interp(snr_db, x, y, left=0) + beyond, self.peak)


def envelope(options: Sequence[Option]) -> dict[float, Estimate]:
    """The most goodput of any, at each simulated SNR from the first of the lowest rate on."""
    first = _known_from(options)
    snrs = np.array(sorted({snr for option in options for snr in option.curve if snr >= first}))
    best = np.transpose([_best(options, snrs, which) for which in range(3)])
    return {snr: Estimate(*row) for snr, row in zip(snrs.tolist(), best.tolist(), strict=True)}


def switching_snr(options: Sequence[Option], index: int) -> Estimate:
    """The SNR from which option `index` has more goodput than all with a lower peak."""
    own = options[index]
    if not (lower := [x for x in options if x.peak < own.peak]):
        raise NoCrossingError("it has the lowest rate, and so serves below all others")
    found = _overtaking(own, lower)
    for higher in (x for x in options if x.peak > own.peak):
        snrs = np.linspace(found.value, max(*own.curve, *higher.curve), _POINTS)[1:]
        if (higher.at(snrs, _VALUE) >= own.at(snrs, _VALUE)).all():
            raise NoCrossingError("it is never the best, since a higher rate takes over first")
    return found


def _overtaking(own: Option, rivals: Sequence[Option]) -> Estimate:
    first = max(min(own.curve), _known_from(rivals))
    snrs = np.linspace(first, max(*own.curve, first), _POINTS)
    ahead = [
        own.at(snrs, mine) > _best(rivals, snrs, theirs)
        for mine, theirs in ((_VALUE, _VALUE), (_HIGH, _LOW), (_LOW, _HIGH))
    ]
    if ahead[0].all() or not ahead[0][-1]:
        side = "lower" if ahead[0].all() else "higher"
        raise NoCrossingError(
            f"its goodput does not rise through that of lower rates; add {side} SNRs"
        )

    def last_behind(flags: np.ndarray) -> float:
        return -math.inf if flags.all() else float(snrs[~flags][-1]) if flags[-1] else math.inf

    return Estimate(*map(last_behind, ahead))


def _known_from(options: Sequence[Option]) -> float:
    """Below the points of the lowest rate, nothing shows that it is not the best."""
    return min(min(options, key=lambda option: option.peak).curve)


def _best(options: Sequence[Option], snr_db: np.ndarray, which: int) -> np.ndarray:
    return np.max([option.at(snr_db, which) for option in options], axis=0)
