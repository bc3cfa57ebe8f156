"""`mpmht diagnose`: the quality of LLRs."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from ldpc.runtime.checks import check_integer, user_path
from mpmht_jax.cli import flags
from mpmht_jax.cli.plans import Pending, Plan, Planned, check_fit
from mpmht_jax.cli.runtime import say, start

_HEADERS = ("GMI (bit)", "at factor", "at factor 1 (bit)")
_PRIOR_HEADERS = ("last pass, given priors (bit)", "its factor")


@click.command(cls=Planned)
@flags.link
@flags.receivers
@click.option("--snr", type=float, required=True, help="One SNR in dB.")
@flags.count("--frames", 512, "Frames to measure on.")
@flags.seed_and_backend
@click.option(
    "--out", type=user_path, metavar="FILE.png", help="The reliability plot: PNG, PDF or SVG."
)
def diagnose(
    pending: Pending, snr: float, frames: int, out: Path | None, quiet: bool, **options: Any
) -> Plan:
    """Measure the mutual information and reliability of LLRs.

    \b
      mpmht diagnose --link 8x8-qpsk --scaling none,gamma.json --snr 5 --out reliability.png
    """
    start()
    from mpmht_jax.cli.links import build_link
    from mpmht_jax.cli.receivers import build_receivers
    from mpmht_jax.cli.report import announce
    from mpmht_jax.core.hosts import is_leader
    from mpmht_jax.jobs.diagnostics import diagnose as measure
    from mpmht_jax.jobs.plots.canvas import figure_format
    from mpmht_jax.jobs.plots.llr_plots import plot_reliability
    from mpmht_jax.simulation.results.rows import Table
    from mpmht_jax.simulation.simulate import check_options

    link = build_link(options)
    receivers = build_receivers(options, link, pending)
    figure_format(out)  # now, rather than after measuring

    def check() -> None:
        check_options(snr, 0, 1, seed=options["seed"])
        check_integer("frames", frames, 1)
        check_fit(link, receivers, options["backend"])

    def run() -> None:
        announce(link, receivers, **options)
        found = measure(link, receivers, snr, frames, **options)
        lines = [{"receiver": x.receiver} | _cells(_HEADERS, x.information) for x in found]
        if any(x.with_priors for x in found):
            for line, one in zip(lines, found, strict=True):
                line |= _cells(_PRIOR_HEADERS, one.with_priors or [math.nan] * 3)
        say(Table(lines))
        if out and is_leader():
            plot_reliability(found, out, title=f"{link}, {snr:g} dB")
            say(f"\nSaved {out}")

    return Plan(run, check)


def _cells(headers: Sequence[str], values: Sequence[float]) -> dict[str, str]:
    texts = ("-" if math.isnan(value) else f"{value:.4f}" for value in values)
    return dict(zip(headers, texts, strict=False))
