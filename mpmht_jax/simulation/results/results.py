"""The counts of a run, and the rates, differences and gains that follow from them."""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ldpc.runtime.checks import check_choice, check_integer, check_number
from mpmht_jax.simulation.results import intervals
from mpmht_jax.simulation.results.costs import cost_fields
from mpmht_jax.simulation.results.crossing import (
    NoCrossingError,
    crossing,
    least_share,
    sensitivities,
    unlikeness,
)
from mpmht_jax.simulation.results.intervals import Estimate
from mpmht_jax.simulation.results.metrics import (
    DELIVERY,
    Moments,
    as_loss,
    check_metric,
    flipped,
    goodput,
    moments,
    peak_goodputs,
    user_moments,
)
from mpmht_jax.simulation.results.rows import Row, SlotRow, SlotUserRow, UserRow, rates_table
from mpmht_jax.simulation.results.tally import Segment, Tally, distinct


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """What `simulate` returns and a run folder holds. Printing it gives the table.

    Methods take a receiver by its name or its place in `names`. `metric` is "bler" or "ber", and
    on a slot also "throughput" or "residual_bler".
    """

    config: dict[str, Any]  # what decides each frame's outcome, and so must match to resume
    labels: dict[str, Any]  # names and sizes for tables and plots
    segments: tuple[Segment, ...] = ()
    history: tuple[dict[str, Any], ...] = ()  # stop rules, versions and back end of each invocation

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
        """The metric by SNR. It may also be "goodput": bits per vector, or on a slot Mbit/s."""
        if metric == "goodput":
            index, peaks = self._index(receiver), peak_goodputs(self.config, self.labels)
            points = (point for point in self._points() if point[0] == index)
            return {snr: goodput(tally, self.labels, peaks, index) for _, snr, tally in points}
        losses = self.losses(receiver, metric)
        return {snr: flipped(x) for snr, x in losses.items()} if metric == "throughput" else losses

    def losses(self, receiver: int | str = 0, metric: str = "bler") -> dict[float, Estimate]:
        """`curve`, with 1 − throughput for the throughput, so that every metric falls."""
        index = self._index(receiver)
        points = (point for point in self._points() if point[0] == index)
        return {snr: self._moments(tally, metric, i).rate(i) for i, snr, tally in points}

    def snr_at(self, target: float, receiver: int | str = 0, metric: str = "bler") -> Estimate:
        """The SNR in dB at which an error rate falls through `target`, or the throughput rises."""
        return self._crossing(target, self._index(receiver), metric)

    def difference(
        self, snr_db: float, receiver: int | str, baseline: int | str = 0, metric: str = "bler"
    ) -> Estimate:
        """The metric of `receiver` minus that of `baseline`, with a paired interval."""
        a, b = self._index(receiver), self._index(baseline)
        if (tally := self._tally(snr_db, a, b)) is None:
            raise ValueError(f"snr_db={snr_db} was not run for both; the SNRs are {self.snr_db}")
        a, b = (b, a) if metric == "throughput" else (a, b)
        return self._moments(tally, metric, a, b).difference(a, b)

    def gain(
        self, target: float, receiver: int | str, baseline: int | str = 0, metric: str = "bler"
    ) -> Estimate:
        """How many dB less than `baseline` that `receiver` needs to reach `target`.

        The two intervals of `snr_at` give the worst case, and pairing leaves a share of it: that
        of the standard errors. Those of different SNRs are added, since their points share frames
        by an unknown amount. The errors of interpolation do not shrink by pairing, only as far as
        the two curves are alike.
        """
        pair = self._index(baseline), self._index(receiver)
        first, second = (self._crossing(target, index, metric, extend=True) for index in pair)
        if pair[0] == pair[1]:
            return Estimate(0.0, 0.0, 0.0)
        curves, loss = [self.losses(index, metric) for index in pair], as_loss(target, metric)
        weights: dict[float, dict[int, float]] = {}
        for sign, index, curve in zip((1, -1), pair, curves, strict=True):
            for snr, sensitivity in sensitivities(curve, loss).items():
                weights.setdefault(snr, {})[index] = sign * sensitivity
        paired = sum(self._error(snr, w, metric) for snr, w in weights.items())
        apart = sum(self._error(snr, {i: w[i]}, metric) for snr, w in weights.items() for i in w)
        share, unlike = paired / apart if paired < apart else 1, unlikeness(curves, loss)
        gain = first.value - second.value

        def bound(side: int, worst: float, of_counts: float) -> float:
            rest = worst - of_counts if math.isfinite(worst) else 0
            reach = math.hypot(counted := share * (of_counts - gain), unlike * rest)
            if side * (gain + counted) < 0 and (kept := least_share(curves, loss)):
                reach = min(reach, abs(gain - kept * (gain + counted)))
            return gain + side * reach

        a, b = (crossing(curve, loss, extend=True, bent=False) for curve in curves)
        low = bound(-1, first.low - second.high, a.low - b.high)
        return Estimate(gain, low, bound(1, first.high - second.low, a.high - b.low))

    def __repr__(self) -> str:
        return str(rates_table(self.rows, self.labels))

    def _repr_html_(self) -> str:
        return rates_table(self.rows, self.labels).html()

    def _crossing(self, target: float, index: int, metric: str, extend: bool = False) -> Estimate:
        check_number("target", target, 0, 1, strict=True)
        try:
            return crossing(self.losses(index, metric), as_loss(target, metric), extend)
        except NoCrossingError as error:
            if metric != "throughput":
                raise
            turned = str(error).replace(f"fall through {1 - target:g}", f"rise through {target:g}")
            raise NoCrossingError(turned) from None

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
            own = self._moments(tally, metric, index)
            per_error[index] = weight * own.scale / (own.frames * own.units)
            variance = (own.frames - shared) * own.covariance[index, index]
            unpaired += abs(per_error[index]) * math.sqrt(variance)
            burst = own.products[index, index] / own.errors[index]
            bursts.append(abs(per_error[index]) * burst)
        paired = 0.0
        if both:
            paired = (
                shared * per_error @ self._moments(both, metric, *weights).covariance @ per_error
            )
        # Receivers that have seldom or never differed may yet do so in a few frames.
        unseen = intervals.Z * min(bursts) if len(weights) > 1 else 0
        return math.hypot(math.sqrt(max(paired, 0)), unpaired, unseen)

    def _index(self, receiver: int | str) -> int:
        if isinstance(receiver, str):
            check_choice("receiver", receiver, self.names)
            return self.names.index(receiver)
        check_integer("receiver", receiver, 0, len(self.names) - 1)
        return receiver

    @functools.cached_property
    def _by_snr(self) -> dict[float, list[Segment]]:
        found: dict[float, list[Segment]] = {}
        for segment in self.segments:
            found.setdefault(round(segment.snr_db, 8), []).append(segment)
        return found

    def _tally(self, snr_db: float, *indices: int) -> Tally | None:
        """The sums over the frames that all of these receivers saw."""
        at_snr = self._by_snr.get(round(snr_db, 8), ())
        segments = distinct(s for s in at_snr if set(indices) <= set(s.active))
        return functools.reduce(operator.add, [s.tally for s in segments]) if segments else None

    def _points(self) -> Sequence[tuple[int, float, Tally]]:
        places = [(index, snr) for index in range(len(self.names)) for snr in self.snr_db]
        return [(i, snr, tally) for i, snr in places if (tally := self._tally(snr, i))]

    def _moments(self, tally: Tally, metric: str, *indices: int) -> Moments:
        check_metric(metric, self.labels)
        return moments(tally, self.labels, metric, *indices)

    def _delivery(self, tally: Tally, index: int, user: int | None = None) -> dict[str, Any]:
        """The fields of a `Delivery`, for one user or all; none without transport blocks."""
        if tally.deliveries is None:
            return {}
        counts = (
            tally.deliveries[:, index].sum(1) if user is None else tally.deliveries[:, index, user]
        )
        fields = {"slots": counts[0], "undetected_errors": counts[2]}
        slots, delivered = tally.deliveries[:2, index].astype(float)
        each = peak_goodputs(self.config, self.labels) * delivered / np.maximum(slots, 1)
        fields["goodput_mbps"] = float(each.sum() if user is None else each[user])
        for metric in DELIVERY:
            if user is None:
                lost = self._moments(tally, metric, index).rate(index)
            else:
                lost = user_moments(tally, self.labels, metric, index, user).rate(0)
            found = flipped(lost) if metric == "throughput" else lost
            fields |= zip((metric, f"{metric}_low", f"{metric}_high"), found, strict=True)
        return fields

    def _goodput(self, tally: Tally, index: int) -> np.ndarray:
        delivered = (tally.frames - tally.block_errors[index]) * self.labels["payload_bits"]
        return delivered / (tally.frames * self.labels["vectors"])

    def _row(self, index: int, snr_db: float, tally: Tally) -> Row:
        bler, ber = (self._moments(tally, x, index).rate(index) for x in ("bler", "ber"))
        more = self._delivery(tally, index)
        return (SlotRow if more else Row)(
            **more,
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
            **cost_fields(tally.costs[index]),
        )

    def _user_row(self, index: int, snr_db: float, tally: Tally, user: int) -> UserRow:
        bler = intervals.binomial(tally.block_errors[index, user], tally.frames)
        more = self._delivery(tally, index, user)
        return (SlotUserRow if more else UserRow)(
            **more,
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
