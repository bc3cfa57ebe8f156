"""`mpmht plot` and `mpmht merge`: working with saved runs."""

from pathlib import Path
from typing import Any

import click

from ldpc.runtime.checks import user_path
from mpmht_jax.cli.checking import check_runs, only_checking
from mpmht_jax.cli.parsing import Command
from mpmht_jax.cli.runtime import say

_RUNS = click.argument("runs", nargs=-1, required=True, type=user_path)


@click.command(cls=Command)
@_RUNS
@click.option(
    "--out",
    type=user_path,
    metavar="FILE",
    default="plot.png",
    show_default=True,
    help="PNG, PDF or SVG.",
)
@click.option("--metric", type=click.Choice(["bler", "ber"]), help="[default: ber if uncoded]")
@click.option("--axis", type=click.Choice(["snr", "ebn0"]), default="snr", show_default=True)
@click.option("--title", help="[default: the link]")
def plot(runs: tuple[Path, ...], out: Path, **options: Any) -> None:
    """Draw run folders together."""
    from mpmht_jax.execution.hosts import is_leader
    from mpmht_jax.plots.canvas import figure_format
    from mpmht_jax.plots.curves import plot as draw

    if only_checking():
        figure_format(out)
        check_runs(runs)
    elif is_leader():
        draw(runs, out, **options)
        say(f"Saved {out}")


@click.command(cls=Command)
@_RUNS
@click.option("--out", type=user_path, required=True, metavar="DIR", help="A folder for the sum.")
def merge(runs: tuple[Path, ...], out: Path) -> None:
    """Add runs with different seeds or frames. No frame counts twice."""
    from mpmht_jax.cli.report import draw_run, print_counts
    from mpmht_jax.execution.hosts import is_leader
    from mpmht_jax.results.folder import merge_runs

    if only_checking():
        check_runs(runs)
    elif is_leader():
        merged = merge_runs(runs, out)
        print_counts(merged)
        draw_run(merged, out)
