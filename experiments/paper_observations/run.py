"""The paper's observations on its list, on error events and on the sphere decoder's work."""

from pathlib import Path

import click
import numpy as np

import mpmht_jax as mj
from experiments.paper_observations.measure import (
    Case,
    Share,
    Work,
    error_events,
    list_quality,
)
from mpmht_jax.core.description import versions_file
from mpmht_jax.core.documents import write_atomically
from mpmht_jax.jobs.plots.canvas import canvas, legend_below, line_style
from mpmht_jax.simulation.results.rows import to_csv

CASES = (
    Case("2x2 256-QAM", 2, 8, 33, (33, 40)),
    Case("3x3 256-QAM", 3, 8, 32, (32, 36)),
    Case("4x4 64-QAM", 4, 6, 26, (26, 29)),
    Case("4x4 64-QAM, condition > 500", 4, 6, 30, (30, 34), mj.IllConditioned(500)),
    Case("6x6 16-QAM", 6, 4, 18, (18, 21)),
    Case("8x8 QPSK", 8, 2, 10, (10, 12)),
    Case("8x8 16-QAM", 8, 4, 18, (18, 20)),
)


def draw(rows: list[Share], path: Path) -> None:
    """Plot how far the list's LLRs exceed the exact ones."""
    with canvas(path, (7.0, 3.4)) as figure:
        by_rank, by_condition = figure.subplots(1, 2, sharey=True)
        entries = {}
        for axes, quantity in ((by_rank, "rank"), (by_condition, "condition")):
            for index, case in enumerate(CASES):
                points = [
                    (row.bin_start, row.value, row.low, row.high)
                    for row in rows
                    if (row.link, row.quantity) == (case.name, f"inflation by {quantity}")
                ]
                if points:
                    x, value, low, high = np.transpose(points)
                    style = line_style(index)
                    entries[case.name] = axes.errorbar(
                        x, value, [value - low, high - value], **style
                    )
        by_rank.set(
            xlabel="normalised rank α (start of bin)", ylabel="Σ|LLR| / Σ|exact max-log LLR|"
        )
        by_condition.set(xlabel="condition number (start of bin)", xscale="log")
        legend_below(figure, [(bars, name) for name, bars in entries.items()])


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="Only the list of the smallest case.")
@click.option("--out", type=Path, default=Path(__file__).parent / "results")
def main(quick: bool, out: Path) -> None:
    shares: list[Share] = []
    work: list[Work] = []
    for case in CASES[:1] if quick else CASES:
        quality, soft = list_quality(case, 1 if quick or case.streams * case.bits > 24 else 2)
        shares += quality
        work.append(soft)
        if not quick:
            events, hard = error_events(case, 16)
            shares += events
            work += hard
        click.echo(f"{case.name} done")
    write_atomically(
        {out / "shares.csv": to_csv(shares), out / "nodes.csv": to_csv(work)} | versions_file(out)
    )
    draw(shares, out / "inflation.png")


if __name__ == "__main__":
    main()
