"""Runs that differ in one parameter, and their folder: `sweep.json` and a run for each value."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ldpc.runtime.checks import check_number, user_path
from mpmht_jax.results.crossing import NoCrossingError
from mpmht_jax.results.folder import INDEX, stored_run
from mpmht_jax.results.gains import estimate_text, metric_title
from mpmht_jax.results.intervals import Estimate
from mpmht_jax.results.moments import check_metric
from mpmht_jax.results.results import Results
from mpmht_jax.results.rows import Table
from mpmht_jax.storage.documents import PathLike, encode_document, open_document

_KIND = "mpmht-sweep"


@dataclass(frozen=True, repr=False)
class Sweep:
    """What `sweep` returns and its folder holds. Printing it gives the table.

    Attributes:
        name: What was varied.
        runs: The run at each value, in rising order. All have their receivers in the same order.
        metric: The metric that tables and plots show.
        target: They show the SNR at which the metric reaches this; if None, the metric at each SNR.
    """

    name: str
    runs: dict[float, Results]
    metric: str
    target: float | None

    def curve(
        self, snr_db: float, receiver: int = 0, metric: str | None = None
    ) -> dict[float, Estimate]:
        """The metric at one SNR, for each value that was run there."""
        curves = {x: run.curve(receiver, metric or self.metric) for x, run in self.runs.items()}
        return {x: curve[snr_db] for x, curve in curves.items() if snr_db in curve}

    def snr_at(
        self, target: float, receiver: int = 0, metric: str | None = None
    ) -> dict[float, Estimate]:
        """The SNR at which the metric reaches `target`, for each value whose curve shows it."""
        found = {}
        for value, run in self.runs.items():
            with suppress(NoCrossingError):
                found[value] = run.snr_at(target, receiver, metric or self.metric)
        return found

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return self._table().html()

    def _table(self) -> Table:
        lines, notes, title = [], ["Brackets hold 95% intervals."], metric_title(self.metric)
        for value, run in self.runs.items():
            for index, receiver in enumerate(run.names):
                place = {"receiver": receiver, f"at {self.name}": f"{value:g}"}
                if self.target is None:
                    for snr, found in run.curve(index, self.metric).items():
                        lines.append(
                            place | {"SNR": f"{snr:.2f}", title: estimate_text(found, ".3g")}
                        )
                    continue
                try:
                    text = estimate_text(run.snr_at(self.target, index, self.metric), ".2f")
                except NoCrossingError as reason:
                    text = "-"
                    notes.append(f"{receiver} at {self.name} {value:g}: {reason}")
                lines.append(place | {f"SNR at {title} {self.target:g} (dB)": text})
        return Table(lines, notes)


def load_sweep(folder: PathLike) -> Sweep:
    """Read a sweep's folder, finished or not."""
    path = user_path(folder) / INDEX
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist; give a folder that a sweep has written")
    with open_document(path, _KIND) as index:
        values = sorted(check_number("a value", x) for x in index["values"])
        runs = {x: run for x in values if (run := stored_run(run_place(path.parent, x)))}
        target = index["target"] and check_number("target", index["target"], 0, 1, strict=True)
        if len({len(run.names) for run in runs.values()}) > 1:
            raise ValueError("its runs differ in their number of receivers")
        for run in runs.values():
            check_metric(index["metric"], run.labels)
        return Sweep(str(index["name"]), runs, index["metric"], target)


def index_document(name: str, values: list[float], metric: str, target: Any) -> bytes:
    """The content of `sweep.json`."""
    return encode_document(
        _KIND, {"name": name, "values": values, "metric": metric, "target": target}
    )


def run_place(folder: Path, value: float) -> Path:
    """The run folder of one value."""
    return folder / f"at_{value + 0.0:.12g}"
