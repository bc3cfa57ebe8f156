"""Runs that differ in one parameter, and their folder: `sweep.json` and a run for each value."""

import functools
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ldpc.runtime.checks import check_number, user_path
from mpmht_jax.core.documents import PathLike, encode_document, open_document
from mpmht_jax.simulation.results.crossing import NoCrossingError
from mpmht_jax.simulation.results.folder import INDEX, stored_run
from mpmht_jax.simulation.results.gains import estimate_text, metric_title
from mpmht_jax.simulation.results.intervals import Estimate
from mpmht_jax.simulation.results.metrics import check_metric, goodput_unit, peak_goodputs
from mpmht_jax.simulation.results.results import Results
from mpmht_jax.simulation.results.rows import Row, SlotRow, SlotSweepRow, SweepRow, Table
from mpmht_jax.simulation.results.switching import Option, envelope, switching_snr

SWEEP_TABLE = "sweep.csv"
_KIND = "mpmht-sweep"

Value = Any
"""A number, or text such as `1:13`."""


@dataclass(frozen=True, repr=False)
class Sweep:
    """What `sweep` returns and its folder holds. Printing it gives the table.

    Attributes:
        name: What was varied.
        runs: The run at each value, numbers in rising order and texts as given. All have their
            receivers in the same order.
        metric: The metric that tables and plots show.
        target: They show the SNR at which the metric reaches this; if None, the metric at each SNR.
    """

    name: str
    runs: dict[Value, Results]
    metric: str
    target: float | None

    @property
    def rows(self) -> list[Row]:
        """The rows of all runs, each with its `value` and that one's switching SNR."""
        found: list[Row] = []
        receivers = range(len(next(iter(self.runs.values())).names)) if self.runs else ()
        switches = [self.switching_snr(i) if self.compares_rates else {} for i in receivers]
        for value, run in self.runs.items():
            for row in run.rows:
                switch = switches[run.names.index(row.receiver)].get(value, [None] * 3)
                kind: Any = SlotSweepRow if isinstance(row, SlotRow) else SweepRow
                found.append(kind(value, *switch, **vars(row)))
        return found

    @property
    def compares_rates(self) -> bool:
        """Whether its runs send different amounts over the same antennas, channel and slot."""
        links = [run.config["link"] for run in self.runs.values()]
        rest = [link | {"users": [user["streams"] for user in link["users"]]} for link in links]
        coded = all(run.labels["metric"] == "bler" for run in self.runs.values())
        differ = len(set(map(peak_goodput, self.runs.values()))) > 1
        return coded and differ and all(link == rest[0] for link in rest)

    def envelope(self, receiver: int = 0) -> dict[float, Estimate]:
        """The goodput by SNR, if the best value is chosen at each."""
        return envelope(self._options(receiver))

    def switching_snr(self, receiver: int = 0) -> dict[Value, Estimate]:
        """The SNR from which each value has the most goodput, until a higher rate takes over.

        The lowest rate has none, and neither has one that is never the best.
        """
        found, options = {}, self._options(receiver)
        for index, value in enumerate(self.runs):
            with suppress(NoCrossingError):
                found[value] = switching_snr(options, index)
        return found

    def _options(self, receiver: int) -> list[Option]:
        return [
            Option(run.curve(receiver, "goodput"), peak_goodput(run)) for run in self.runs.values()
        ]

    def curve(
        self, snr_db: float, receiver: int = 0, metric: str | None = None
    ) -> dict[Value, Estimate]:
        """The metric at one SNR, for each value that was run there."""
        curves = {x: run.curve(receiver, metric or self.metric) for x, run in self.runs.items()}
        return {x: curve[snr_db] for x, curve in curves.items() if snr_db in curve}

    def snr_at(
        self, target: float, receiver: int = 0, metric: str | None = None
    ) -> dict[Value, Estimate]:
        """The SNR at which the metric reaches `target`, for each value whose curve shows it."""
        found = {}
        for value, run in self.runs.items():
            with suppress(NoCrossingError):
                found[value] = run.snr_at(target, receiver, metric or self.metric)
        return found

    def __repr__(self) -> str:
        return "\n\n".join(map(str, self._tables()))

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables())

    def _tables(self) -> list[Table]:
        """The metric at each SNR, and then what has a line for each value."""
        by_snr, by_value, notes = [], [], ["Brackets hold 95% intervals."]
        title, rates = metric_title(self.metric), self.compares_rates

        def cell(subject: str, find: Callable[..., Estimate], *arguments: Any) -> str:
            try:
                return estimate_text(find(*arguments), ".2f")
            except NoCrossingError as reason:
                notes.append(f"{subject}: {reason}")
                return "-"

        options = functools.cache(self._options)
        for place, (value, run) in enumerate(self.runs.items()):
            unit = goodput_unit(run.config)
            for index, receiver in enumerate(run.names):
                line = {"receiver": receiver, f"at {self.name}": value_text(value)}
                subject = f"{receiver} at {self.name} {value_text(value)}"
                if self.target is None:
                    heading = f"{title} ({unit})" if self.metric == "goodput" else title
                    for snr, found in run.curve(index, self.metric).items():
                        by_snr.append(
                            line | {"SNR": f"{snr:.2f}", heading: estimate_text(found, ".3g")}
                        )
                else:
                    needed = cell(subject, run.snr_at, self.target, index, self.metric)
                    line[f"SNR at {title} {self.target:g} (dB)"] = needed
                if rates:
                    line[f"peak ({unit})"] = f"{peak_goodput(run):.4g}"
                    line["best from SNR (dB)"] = cell(subject, switching_snr, options(index), place)
                by_value += [line] * (rates or self.target is not None)
        *first, last = [lines for lines in (by_snr, by_value) if lines] or [[]]
        return [*map(Table, first), Table(last, notes)]


def peak_goodput(run: Results) -> float:
    """That of all its users, if no block fails."""
    return float(peak_goodputs(run.config, run.labels).sum())


def value_text(value: Value) -> str:
    """A value as tables show it."""
    return value if isinstance(value, str) else f"{value:g}"


def load_sweep(folder: PathLike) -> Sweep:
    """Read a sweep's folder, finished or not."""
    path = user_path(folder) / INDEX
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist; give a folder that a sweep has written")
    with open_document(path, _KIND) as index:
        values = list(index["values"])
        if not all(isinstance(x, str) for x in values):
            values = sorted(check_number("a value", x) for x in values)
        runs = {x: run for x in values if (run := stored_run(run_place(path.parent, x)))}
        target = index["target"] and check_number("target", index["target"], 0, 1, strict=True)
        if len({len(run.names) for run in runs.values()}) > 1:
            raise ValueError("its runs differ in their number of receivers")
        for run in runs.values() if index["metric"] != "goodput" else ():
            check_metric(index["metric"], run.labels)
        return Sweep(str(index["name"]), runs, index["metric"], target)


def index_document(name: str, values: list[Value], metric: str, target: Any) -> bytes:
    """The content of `sweep.json`."""
    return encode_document(
        _KIND, {"name": name, "values": values, "metric": metric, "target": target}
    )


def run_place(folder: Path, value: Value) -> Path:
    """The run folder of one value."""
    if isinstance(value, str):
        return folder / f"at_{re.sub(r'[^A-Za-z0-9.+]', '-', value)[-100:]}"
    return folder / f"at_{value + 0.0:.12g}"
