"""The time of each detector of the shortcuts study, against the SNR that it needs there."""

import math
import time
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import jax

import mpmht_jax as mj
from ldpc.runtime.backend import active_backend
from mpmht_jax.cli.links import parse_code
from mpmht_jax.core.catalogues import CHANNELS, parse_detector, parse_modulation
from mpmht_jax.core.description import versions_file
from mpmht_jax.core.documents import write_atomically
from mpmht_jax.jobs.plots.canvas import canvas, legend_below, line_style, set_title
from mpmht_jax.simulation.results.rows import to_csv

STUDY = Path(__file__).parents[1] / "shortcuts"
FRAMES, REPEATS = 64, 15


@dataclass(frozen=True)
class Row:
    """SNRs in dB at BLER 0.1, the second with its 95% interval, and CPU time per vector."""

    link: str
    detector: str
    unscaled_db: float
    scaled_db: float
    scaled_low: float
    scaled_high: float
    microseconds: float
    backend: str


def microseconds(link: mj.Link, snr_db: dict[str, float]) -> dict[str, float]:
    """Each detector's least CPU time per vector at its SNR, summed over threads.

    They take turns, so that a drift in the machine's speed does not distort their ratios.
    """
    keys, least = mj.frame_keys(0, FRAMES), dict.fromkeys(snr_db, math.inf)
    for _ in range(REPEATS + 1):  # the first round compiles
        for text in snr_db:
            frame = jax.block_until_ready(mj.transmit(keys, link, snr_db[text]))
            detector, start = parse_detector(text, link.bits_per_symbol), time.process_time()
            jax.block_until_ready(detector(frame.y, frame.h, frame.noise))
            least[text] = min(least[text], time.process_time() - start)
    return {text: 1e6 * seconds / (FRAMES * link.vectors) for text, seconds in least.items()}


def measure(run: dict[str, Any], quick: bool) -> list[Row]:
    """A row for each detector of a run, whose receivers are unscaled and scaled in turn."""
    code, bits = parse_code(run["code"]), parse_modulation(run["modulation"])
    link = mj.Link(
        code, bits, run["streams"], channel=CHANNELS.parse(run.get("channel", "rayleigh"))
    )
    results = mj.load_run(STUDY / "results" / run["name"])
    places = range(0, len(run["receiver"]), 2)
    needs = {
        run["receiver"][place]["detector"]: [results.snr_at(0.1, place + i) for i in (0, 1)]
        for place in (places[-1:] if quick else places)
    }
    took = microseconds(link, {text: scaled.value for text, (_, scaled) in needs.items()})
    return [
        Row(run["name"], text, unscaled.value, *scaled, took[text], active_backend())
        for text, (unscaled, scaled) in needs.items()
    ]


def draw(panels: list[list[Row]], path: Path) -> None:
    """A panel for each link. Down and to the left is better."""
    names = list(dict.fromkeys(row.detector for rows in panels for row in rows))
    with canvas(path, (8.0, 3.8)) as figure:
        marks = {}
        for axes, rows in zip(
            figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
        ):
            for row in rows:
                style = line_style(names.index(row.detector)) | {"linestyle": "", "markersize": 7}
                (marks[row.detector],) = axes.plot(row.microseconds, row.scaled_db, **style)
            axes.set(xscale="log", xlabel="CPU µs per vector", ylabel="SNR at BLER 0.1 (dB)")
            axes.tick_params(which="minor", labelbottom=False)
            set_title(axes, rows[0].link)
        legend_below(figure, [(mark, name) for name, mark in marks.items()])


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="One detector on one link.")
@click.option("--out", type=Path, default=Path(__file__).parent / "results")
def main(quick: bool, out: Path) -> None:
    study = tomllib.loads((STUDY / "study.toml").read_text("utf-8"))
    runs = [run for run in study["run"] if "receiver" in run]
    panels = [measure(run, quick) for run in (runs[:1] if quick else runs)]
    write_atomically(
        {out / "times.csv": to_csv([row for rows in panels for row in rows])} | versions_file(out)
    )
    draw(panels, out / "times.png")
    click.echo((out / "times.csv").read_text("utf-8"))


if __name__ == "__main__":
    main()
