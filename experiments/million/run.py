"""Carry out study.toml, each run in a new process, and record its time and peak memory."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import click

import mpmht_jax as mj
from experiments.peak_memory import wait_for_peak
from mpmht_jax.core.documents import write_atomically
from mpmht_jax.simulation.results.rows import to_csv

HERE = Path(__file__).parent
RUNS = ("tenth", "million", "million-unscaled")


@dataclass(frozen=True)
class Cost:
    """Of one whole command, with its start-up, compilation and plot."""

    run: str
    frames: int
    receivers: int
    seconds: float
    peak_megabytes: float


def carry_out(name: str, out: Path, quick: bool) -> tuple[float, float]:
    """The seconds and peak megabytes of one run, with an empty compilation cache."""
    command = [sys.executable, "-m", "mpmht_jax", "run", str(HERE), f"--out={out}"]
    command += [f"--only={name}"] + ["--quick"] * quick
    with tempfile.TemporaryDirectory() as cache:
        began = time.monotonic()
        process = subprocess.Popen(command, env=os.environ | {"JAX_COMPILATION_CACHE_DIR": cache})
        peak = wait_for_peak(process)
    if process.returncode:
        raise click.ClickException(f"the run {name} failed")
    return round(time.monotonic() - began, 1), round(peak, 0)


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="One run of a few frames.")
@click.option("--out", type=Path, default=HERE / "results")
def main(quick: bool, out: Path) -> None:
    if any((out / name).exists() for name in RUNS):
        raise click.ClickException(
            f"{out} holds runs, which would take no time; choose a new --out"
        )
    if not quick:
        carry_out("gamma", out, quick)
    costs = []
    for name in RUNS[-1:] if quick else RUNS:
        measured = carry_out(name, out, quick)
        rows = mj.load_run(out / name).rows
        costs.append(Cost(name, rows[0].frames, len(rows), *measured))
    write_atomically({out / "costs.csv": to_csv(costs)})
    click.echo((out / "costs.csv").read_text("utf-8"))


if __name__ == "__main__":
    main()
