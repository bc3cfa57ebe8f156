"""The counts of a run, and the rates, differences and gains that follow from them."""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ldpc.runtime.checks import check_choice, check_integer, check_number
from mpmht_jax.results import intervals
from mpmht_jax.results.crossing import crossing, sensitivities
from mpmht_jax.results.intervals import Estimate
from mpmht_jax.results.rows import Row, UserRow, rates_table
from mpmht_jax.results.tally import Segment, Tally, distinct


class _Moments(NamedTuple):
    errors: np.ndarray  # [receivers]
    products: np.ndarray  # [receivers, receivers]
    frames: int
    units: int

    @property
    def covariance(self) -> np.ndarray:
        """Of one frame's errors, `[receivers, receivers]`."""
        exact = self.frames * self.products - np.outer(self.errors, self.errors)
        return exact.astype(float) / self.frames**2


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """What `simulate` returns and a run folder holds. Printing it gives the table.

    Methods take a receiver by its name or its place in `names`, and `metric` is "bler" or "ber".
    """

    config: dict[str, Any]  # what decides each frame's outcome, and so must match to resume
    labels: dict[str, Any]  # names and sizes for tables and plots
    segments: tuple[Segment, ...] = ()
    history: tuple[dict[str, Any], ...] = ()  # stop rules, versions and back end of each sitting

    @property
    def names(self) -> list[str]:
        """The receivers' names."""
        return [label["receiver"] for label in self.labels["receivers"]]

    @property
    def snr_db(self) -> list[float]:
        """The SNRs that were simulated, in rising order."""
        return sorted({segment.snr_db for segment in self.segments})

    @property
    def rows(self) -> list[Row]:
        """A row for each receiver and SNR. A point that was skipped has none."""
        return [self._row(*point) for point in self._points()]

    @property
    def user_rows(self) -> list[UserRow]:
        """A row for each receiver, SNR and user; users count from 0."""
        users = range(len(self.labels["payload_bits"]))
        return [self._user_row(*point, user) for point in self._points() for user in users]

    def curve(self, receiver: int | str = 0, metric: str = "bler") -> dict[float, Estimate]:
        """The error rate by SNR."""
        index = self._index(receiver)
        return {snr: self._rate(t, i, metric) for i, snr, t in self._points() if i == index}

    def snr_at(self, target: float, receiver: int | str = 0, metric: str = "bler") -> Estimate:
        """The SNR in dB at which the error rate falls through `target`."""
        check_number("target", target, 0, 1, strict=True)
        return crossing(self.curve(receiver, metric), target)

    def difference(
        self, snr_db: float, receiver: int | str, baseline: int | str = 0, metric: str = "bler"
    ) -> Estimate:
        """The error rate of `receiver` minus that of `baseline`, with a paired interval."""
        a, b = self._index(receiver), self._index(baseline)
        if (tally := self._tally(snr_db, a, b)) is None:
            raise ValueError(f"snr_db={snr_db} was not run for both; the SNRs are {self.snr_db}")
        errors, products, frames, units = self._moments(tally, metric)
        squares = products[a, a], products[b, b]
        return intervals.difference((errors[a], errors[b]), squares, products[a, b], frames, units)

    def gain(
        self, target: float, receiver: int | str, baseline: int | str = 0, metric: str = "bler"
    ) -> Estimate:
        """How many dB less than `baseline` that `receiver` needs for the error rate `target`.

        The two intervals of `snr_at` give the worst case, and pairing leaves a share of it: that
        of the standard errors. Those of different SNRs are added, since their points share frames
        by an unknown amount.
        """
        check_number("target", target, 0, 1, strict=True)
        pair = self._index(baseline), self._index(receiver)
        curves = [self.curve(index, metric) for index in pair]
        first, second = (crossing(curve, target, extend=True) for curve in curves)
        if pair[0] == pair[1]:
            return Estimate(0.0, 0.0, 0.0)
        weights: dict[float, dict[int, float]] = {}
        for sign, index, curve in zip((1, -1), pair, curves, strict=True):
            for snr, slope in sensitivities(curve, target).items():
                weights.setdefault(snr, {})[index] = sign * slope
        paired = sum(self._error(snr, w, metric) for snr, w in weights.items())
        apart = sum(self._error(snr, {i: w[i]}, metric) for snr, w in weights.items() for i in w)
        share = paired / apart if paired < apart else 1
        gain = first.value - second.value
        worst = first.low - second.high, first.high - second.low
        return Estimate(gain, *(gain + share * (bound - gain) for bound in worst))

    def __repr__(self) -> str:
        return rates_table(self.rows, self.labels["metric"])

    def _error(self, snr_db: float, weights: dict[int, float], metric: str) -> float:
        """The standard error of a weighted sum of one or two receivers' rates at one SNR.

        Each rate is over all of its receiver's frames, and only those that both saw are paired.
        """
        both = self._tally(snr_db, *weights)
        shared = both.frames if both else 0
        per_error, unpaired, bursts = np.zeros(len(self.names)), 0.0, []
        for index, weight in weights.items():
            tally = self._tally(snr_db, index)
            assert tally is not None
            own = self._moments(tally, metric)
            per_error[index] = weight / (own.frames * own.units)
            variance = (own.frames - shared) * own.covariance[index, index]
            unpaired += abs(per_error[index]) * math.sqrt(variance)
            burst = own.products[index, index] / own.errors[index]
            bursts.append(abs(per_error[index]) * burst)
        paired = 0.0
        if both:
            paired = shared * per_error @ self._moments(both, metric).covariance @ per_error
        # Receivers that have seldom or never differed may yet do so in a few frames.
        unseen = intervals.Z * min(bursts) if len(weights) > 1 else 0
        return math.hypot(math.sqrt(max(paired, 0)), unpaired, unseen)

    def _index(self, receiver: int | str) -> int:
        if isinstance(receiver, str):
            check_choice("receiver", receiver, self.names)
            return self.names.index(receiver)
        check_integer("receiver", receiver, 0, len(self.names) - 1)
        return receiver

    def _tally(self, snr_db: float, *indices: int) -> Tally | None:
        """The sums over the frames that all of these receivers saw."""
        at_snr = [s for s in self.segments if math.isclose(s.snr_db, snr_db, abs_tol=1e-9)]
        segments = distinct(s for s in at_snr if set(indices) <= set(s.active))
        return functools.reduce(operator.add, [s.tally for s in segments]) if segments else None

    def _points(self) -> Sequence[tuple[int, float, Tally]]:
        places = [(index, snr) for index in range(len(self.names)) for snr in self.snr_db]
        return [(i, snr, tally) for i, snr in places if (tally := self._tally(snr, i))]

    def _moments(self, tally: Tally, metric: str) -> _Moments:
        check_choice("metric", metric, ("bler", "ber"))
        sizes = self.labels["payload_bits"]
        if metric == "ber":
            return _Moments(tally.bit_errors.sum(1), tally.bit_products, tally.frames, sum(sizes))
        return _Moments(tally.block_errors.sum(1), tally.block_products, tally.frames, len(sizes))

    def _rate(self, tally: Tally, index: int, metric: str) -> Estimate:
        errors, products, frames, units = self._moments(tally, metric)
        return intervals.rate(errors[index], products[index, index], frames, units)

    def _goodput(self, tally: Tally, index: int) -> np.ndarray:
        delivered = (tally.frames - tally.block_errors[index]) * self.labels["payload_bits"]
        return delivered / (tally.frames * self.labels["vectors"])

    def _row(self, index: int, snr_db: float, tally: Tally) -> Row:
        bler, ber = self._rate(tally, index, "bler"), self._rate(tally, index, "ber")
        return Row(
            **self.labels["receivers"][index],
            snr_db=snr_db,
            ebn0_db=snr_db + self.labels["ebn0_offset_db"],
            frames=tally.frames,
            blocks=tally.frames * len(self.labels["payload_bits"]),
            block_errors=tally.block_errors[index].sum(),
            bit_errors=tally.bit_errors[index].sum(),
            bler=bler.value,
            bler_low=bler.low,
            bler_high=bler.high,
            ber=ber.value,
            ber_low=ber.low,
            ber_high=ber.high,
            goodput=self._goodput(tally, index).sum(),
            invalid_frames=tally.invalid[index],
            truncated_frames=tally.truncated[index],
        )

    def _user_row(self, index: int, snr_db: float, tally: Tally, user: int) -> UserRow:
        bler = intervals.binomial(tally.block_errors[index, user], tally.frames)
        return UserRow(
            receiver=self.names[index],
            user=user,
            snr_db=snr_db,
            frames=tally.frames,
            block_errors=tally.block_errors[index, user],
            bit_errors=tally.bit_errors[index, user],
            bler=bler.value,
            bler_low=bler.low,
            bler_high=bler.high,
            goodput=self._goodput(tally, index)[user],
        )
