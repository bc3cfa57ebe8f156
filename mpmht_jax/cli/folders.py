"""`mpmht plot` and `mpmht merge`: working with saved runs."""

from pathlib import Path
from typing import Any

import click

from ldpc.runtime.checks import check_choice, user_path
from mpmht_jax.cli.plans import Pending, Plan, Planned, check_runs
from mpmht_jax.cli.runtime import say

_RUNS = click.argument("runs", nargs=-1, required=True, type=user_path)


@click.command(cls=Planned)
@_RUNS
@click.option(
    "--out",
    type=user_path,
    metavar="FILE",
    default="plot.png",
    show_default=True,
    help="A figure: .png, .pdf, .svg or .eps. Or its numbers: .tex for LaTeX, .dat for pgfplots.",
)
@click.option(
    "--metric",
    type=click.Choice(["bler", "ber", "throughput", "residual-bler", "goodput"]),
    help="[default: ber if uncoded]",
)
@click.option(
    "--axis",
    type=click.Choice(["snr", "ebn0", "operations", "nodes", "iterations"]),
    default="snr",
    show_default=True,
)
@click.option(
    "--target",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    help="Against operations, nodes or iterations: show the SNR at which the metric reaches this.",
)
@click.option("--title", help="[default: the link]")
def plot(
    pending: Pending, runs: tuple[Path, ...], out: Path, title: str | None, **options: Any
) -> Plan:
    """Draw run folders or sweeps together, or write them as a table."""
    from mpmht_jax.core.hosts import is_leader
    from mpmht_jax.jobs.plots.canvas import FIGURE_ENDINGS
    from mpmht_jax.jobs.plots.curves import plot as draw
    from mpmht_jax.jobs.plots.tables import TABLE_ENDINGS, table

    check_choice("plot file ending", out.suffix.lower(), FIGURE_ENDINGS + TABLE_ENDINGS)

    def run() -> None:
        if not is_leader():
            return
        if out.suffix.lower() in TABLE_ENDINGS:
            table(runs, out, **options)
        else:
            draw(runs, out, title=title, **options)
        say(f"Saved {out}")

    return Plan(run, lambda: check_runs(runs, pending))


@click.command(cls=Planned)
@_RUNS
@click.option("--out", type=user_path, required=True, metavar="DIR", help="A folder for the sum.")
def merge(pending: Pending, runs: tuple[Path, ...], out: Path) -> Plan:
    """Add runs with different seeds or frames. No frame counts twice."""
    from mpmht_jax.cli.report import draw_run, print_counts
    from mpmht_jax.core.hosts import is_leader
    from mpmht_jax.simulation.results.folder import merge_runs

    def run() -> None:
        if not is_leader():
            return
        merged = merge_runs(runs, out)
        print_counts(merged)
        draw_run(merged, out)

    return Plan(run, lambda: check_runs(runs, pending))
