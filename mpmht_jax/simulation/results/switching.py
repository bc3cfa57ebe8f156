"""Which MCS has the most goodput at each SNR: the envelope, and where each one takes over."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpmht_jax.simulation.results.crossing import Curve, NoCrossingError, filled
from mpmht_jax.simulation.results.intervals import Estimate

_VALUE, _LOW, _HIGH = range(3)
_POINTS = 10_001  # on which crossings are looked for


@dataclass(frozen=True, eq=False)
class Option:
    """An MCS's goodput by SNR, and its goodput without errors."""

    curve: Curve
    peak: float

    def at(self, snr_db: np.ndarray, which: int) -> np.ndarray:
        """Its value or a bound, interpolated between its points.

        Beyond them, the bounds use only that goodput rises from 0 to the peak. The value is 0
        before them, and goes on along the line through the last two after them.
        """
        x, y = self._shares[0], self.peak * self._shares[1 + which]
        if which == _HIGH:
            return np.interp(snr_db, x, y, right=self.peak)
        rise = 0.0
        if which == _VALUE and len(self.curve) > 1:
            left, right = list(self.curve)[-2:]
            rise = max((self.curve[right].value - self.curve[left].value) / (right - left), 0)
        beyond = rise * np.maximum(snr_db - x[-1], 0)
        return np.minimum(np.interp(snr_db, x, y, left=0) + beyond, self.peak)

    @cached_property
    def _shares(self) -> np.ndarray:
        shares = np.array(list(self.curve.values())) / self.peak
        return filled(dict(zip(self.curve, map(Estimate._make, shares), strict=True)))


def envelope(options: Sequence[Option]) -> dict[float, Estimate]:
    """The most goodput of any, at each simulated SNR from the first of the lowest rate on."""
    first = _known_from(options)
    snrs = np.array(sorted({snr for option in options for snr in option.curve if snr >= first}))
    best = np.transpose([_best(options, snrs, which) for which in range(3)])
    return {snr: Estimate(*row) for snr, row in zip(snrs.tolist(), best.tolist(), strict=True)}


def switching_snr(options: Sequence[Option], index: int) -> Estimate:
    """The SNR from which option `index` has the most goodput, until a higher rate takes over."""
    own = options[index]
    options = [x for x in options if not any(_is_beaten(x, twin) for twin in options)]
    if own not in options:
        raise NoCrossingError("it is never the best, since another of the same rate is as good")
    if not (lower := [x for x in options if x.peak < own.peak]):
        raise NoCrossingError("it has the lowest rate, and so serves below all others")
    found = _overtaking(own, lower, max(own.curve))
    others = [x for x in options if x.peak >= own.peak and x.curve != own.curve]
    snrs = np.linspace(found.value, max(own.curve), _POINTS)[1:]
    lead = own.at(snrs, _VALUE) - _best(lower + others, snrs, _VALUE)
    if lead.max() <= 0:
        raise NoCrossingError("it is never the best, since a higher rate takes over first")
    # A higher rate can lead first, on the stair of its retransmissions.
    snrs = snrs[: lead.argmax() + 1]
    earlier = [x for x in others if (x.at(snrs, _VALUE) >= own.at(snrs, _VALUE)).any()]
    return _overtaking(own, lower + earlier, snrs[-1]) if earlier else found


def _is_beaten(own: Option, twin: Option) -> bool:
    """Whether `twin` has the same peak and more goodput on the whole, and is nowhere clearly worse.

    Both end at that peak, where only chance puts one ahead.
    """
    if own.peak != twin.peak:
        return False
    snrs = np.array(sorted({*own.curve, *twin.curve}))
    behind = own.at(snrs, _VALUE).sum() < twin.at(snrs, _VALUE).sum()
    return bool(behind and (own.at(snrs, _LOW) <= twin.at(snrs, _HIGH)).all())


def _overtaking(own: Option, rivals: Sequence[Option], last: float) -> Estimate:
    first = max(min(own.curve), _known_from(rivals))
    snrs = np.linspace(first, max(last, first), _POINTS)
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
    return min((option.peak, min(option.curve)) for option in options)[1]


def _best(options: Sequence[Option], snr_db: np.ndarray, which: int) -> np.ndarray:
    return np.max([option.at(snr_db, which) for option in options], axis=0)
