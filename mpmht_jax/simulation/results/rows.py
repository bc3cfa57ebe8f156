"""Results as rows, and rows as text: tables for people and CSV for programs."""

import csv
import dataclasses
import html
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from tabulate import tabulate


@dataclass(frozen=True)
class Row:
    """One receiver at one SNR: a line of `results.csv`. Intervals are 95%.

    `blocks` is frames times users, and `goodput` is in information bits per vector. `nodes` and
    `operations` are the detector's means per vector, and `iterations` the decoder's per block, over
    all passes. Each has its 99th percentile, and is None if it was not counted.
    """

    receiver: str
    detector: str
    scaling: str
    passes: int
    snr_db: float
    ebn0_db: float
    frames: int
    blocks: int
    block_errors: int
    bit_errors: int
    bler: float
    bler_low: float
    bler_high: float
    ber: float
    ber_low: float
    ber_high: float
    goodput: float
    invalid_frames: int
    truncated_frames: int
    _: dataclasses.KW_ONLY
    nodes: float | None = None
    nodes_p99: int | None = None
    operations: float | None = None
    operations_p99: int | None = None
    iterations: float | None = None
    iterations_p99: int | None = None


@dataclass(frozen=True)
class UserRow:
    """One user of a receiver at one SNR: a line of `users.csv`."""

    receiver: str
    user: int
    snr_db: float
    frames: int
    block_errors: int
    bit_errors: int
    bler: float
    bler_low: float
    bler_high: float
    goodput: float


@dataclass(frozen=True)
class Delivery:
    """What became of transport blocks over all their transmissions. Intervals are 95%.

    `throughput` is blocks delivered per slot sent. A block that is not delivered counts in
    `residual_bler`, and if its CRC held all the same, in `undetected_errors`. `goodput_mbps` is
    the information that is delivered, if every slot is used.
    """

    slots: int
    throughput: float
    throughput_low: float
    throughput_high: float
    residual_bler: float
    residual_bler_low: float
    residual_bler_high: float
    undetected_errors: int
    goodput_mbps: float | None = dataclasses.field(default=None, kw_only=True)


@dataclass(frozen=True)
class SlotRow(Delivery, Row):
    """A `Row` of first transmissions, and then the `Delivery`."""


@dataclass(frozen=True)
class Swept:
    """The swept `value`. If the values are MCSs, also the SNR from which this one is the best."""

    value: float | str
    switching_snr_db: float | None
    switching_snr_low: float | None
    switching_snr_high: float | None


@dataclass(frozen=True)
class SweepRow(Row, Swept):
    """A line of `sweep.csv`."""


@dataclass(frozen=True)
class SlotSweepRow(SlotRow, Swept):
    """A line of `sweep.csv` for a slot."""


@dataclass(frozen=True)
class SlotUserRow(Delivery, UserRow):
    """A `UserRow` of first transmissions, and then the `Delivery`."""


class Table(NamedTuple):
    """Lines under their keys, with the first column to the left, and then notes."""

    lines: Sequence[dict[str, Any]]
    notes: Sequence[str] = ()

    def __str__(self) -> str:
        return "\n".join([self._aligned("simple"), *self.notes])

    def html(self) -> str:
        """The same for a notebook, in which names stay text."""
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f'<div class="tex2jax_ignore mathjax_ignore">{self._aligned("html")}{notes}</div>'

    def _aligned(self, style: str) -> str:
        if not self.lines:
            return "no frames were counted"
        align = ["left"] + ["right"] * (len(self.lines[0]) - 1)
        return tabulate(self.lines, "keys", style, disable_numparse=True, colalign=align)


def rates_table(rows: Sequence[Row], labels: dict[str, Any]) -> Table:
    """Counts and rates, then a note for each point with flagged frames."""
    metric = labels["metric"]
    lines, notes = [], []
    for row in rows:
        bits: dict[str, Any] = {"bit errors": row.bit_errors, "BER": _rate(row.ber, row.ber_high)}
        rates = {
            "bler": {"BLER": _rate(row.bler, row.bler_high), "95% interval": _span(row, "bler")},
            "ber": {},
        }[metric] | (_delivery(row, labels) or bits)
        lines.append(
            {
                "receiver": row.receiver,
                "SNR": f"{row.snr_db:.2f}",
                "Eb/N0": f"{row.ebn0_db:.2f}",
                "frames": row.frames,
                "block errors": row.block_errors,
                **rates,
                **({"95% interval": _span(row, "ber")} if metric == "ber" else {}),
                **(_goodput(row) if row.blocks > row.frames or isinstance(row, Delivery) else {}),
            }
        )
        place = f"{row.receiver} at {row.snr_db:g} dB"
        if row.invalid_frames:
            notes.append(
                f"{place}: {row.invalid_frames} frames held a non-finite value and count as errors"
            )
        if isinstance(row, Delivery) and row.undetected_errors:
            notes.append(f"{place}: {row.undetected_errors} wrong blocks passed their CRC")
        if row.truncated_frames:
            notes.append(f"{place}: {row.truncated_frames} frames hit the search's node budget")
    return Table(lines, notes)


def users_table(rows: Sequence[UserRow], labels: dict[str, Any]) -> Table:
    """BLER and goodput per user."""
    return Table(
        [
            {
                "receiver": row.receiver,
                "SNR": f"{row.snr_db:.2f}",
                "user": row.user,
                "block errors": row.block_errors,
                "BLER": _rate(row.bler, row.bler_high),
                "95% interval": _span(row, "bler"),
                **_goodput(row),
                **_delivery(row, labels),
            }
            for row in rows
        ]
    )


def to_csv(rows: Sequence[Any]) -> bytes:
    """Rows of one dataclass under a header. Keyword fields go last, so that no column moves."""
    fields = sorted(dataclasses.fields(rows[0] if rows else Row), key=lambda x: bool(x.kw_only))
    header = [field.name for field in fields]
    lines: list[list[Any]] = [[getattr(row, name, None) for name in header] for row in rows]
    return "".join(map(_line, [header, *lines])).encode()


def _line(values: Sequence[Any]) -> str:
    # The writer quotes only those line ends that are part of its own.
    csv.writer(text := io.StringIO(), lineterminator="\r\n").writerow(map(_cell, values))
    return text.getvalue().removesuffix("\r\n") + "\n"


def _cell(value: Any) -> Any:
    if isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@"):
        return f"'{value}"  # or a spreadsheet would run it as a formula
    return f"{value:.12g}" if isinstance(value, float) else value


def _delivery(row: Row | UserRow, labels: dict[str, Any]) -> dict[str, str]:
    """Without retransmissions these would only repeat the BLER."""
    if not isinstance(row, Delivery) or labels["transmissions"] == 1:
        return {}
    return {
        "throughput": f"{row.throughput:.3f} [{row.throughput_low:.3f}, {row.throughput_high:.3f}]",
        "residual BLER": _rate(row.residual_bler, row.residual_bler_high),
    }


def _goodput(row: Row | UserRow) -> dict[str, str]:
    if isinstance(row, Delivery):
        return {"Mbit/s": f"{row.goodput_mbps:.4g}"}
    return {"goodput": f"{row.goodput:.3f}"}


def _rate(value: float, high: float) -> str:
    return f"{value:.3e}" if value else f"< {high:.2e}"


def _span(row: Row | UserRow, metric: str) -> str:
    return f"{getattr(row, f'{metric}_low'):.2e} to {getattr(row, f'{metric}_high'):.2e}"
