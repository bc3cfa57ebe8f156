"""Time each stage and the whole link on both back ends. Run it on an otherwise idle machine."""

import csv
import os
import platform
import re
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import click
import jax
from tabulate import tabulate

import ldpc
from experiments.benchmark import gradients, tables
from experiments.benchmark.other_links import other_links
from experiments.benchmark.savings import savings
from experiments.benchmark.tables import Cells, decoder_rate, detector_rate, growth
from experiments.benchmark.timing import Row
from ldpc.runtime.backend import kernels_built
from mpmht_jax.core.description import versions_file
from mpmht_jax.core.documents import write_atomically
from mpmht_jax.jobs.plots.canvas import canvas, legend_below, line_style
from mpmht_jax.simulation.results.rows import to_csv

# The tables of the figure, with the item that is timed.
GROWTH = {
    "Batch": "vector",
    "Constellation": "vector",
    "Streams": "vector",
    "Code length": "codeword",
}


def _by_batch(vectors: int, backend: str) -> float:
    return detector_rate("mpmht", backend, vectors=vectors)


def _by_points(points: int, backend: str) -> float:
    vectors = tables.VECTORS[backend] * 16 // max(points, 16)
    return detector_rate("mpmht", backend, bits=points.bit_length() - 1, vectors=vectors)


def _by_streams(streams: int, backend: str) -> float:
    return detector_rate("mpmht", backend, streams, vectors=tables.VECTORS[backend] // 4)


def _by_length(n: int, backend: str) -> float:
    return decoder_rate(ldpc.nr_code(n // 2, n), backend)


def plan(peak: float | None) -> dict[str, tuple[str, Callable[[], Cells]]]:
    """The caption of each table, and what fills it."""
    link = f"`{tables.LINK}` at {tables.SNR_DB} dB"
    decoding = f"{tables.ITERATIONS} layered iterations with no early stop"
    paper = "µs per vector of `mpmht`"
    return {
        "Whole link": (f"{link}, a device per core. MB is the process's peak.", tables.whole_link),
        "Other links": (
            "The kernels, and `mpmht` unless stated. Slots cross TDLC300-100, with Wiener "
            "estimates and no HARQ.",
            other_links,
        ),
        "Savings": (f"Vectors of 4×4 links, and codewords after {decoding}.", savings),
        "Training": (f"One gradient of an exponential scaling on {link}.", tables.training),
        "Detector gradients": (
            f"The kernels on {gradients.VECTORS:,} vectors; derivatives are in `y` and `h`, and "
            "come with the value. The first call is the gradient's.",
            gradients.detectors,
        ),
        "Link gradients": (
            f"`link_loss` on {gradients.FRAMES} frames through three passes of `mpmht-soft`, with "
            "the kernels. The gradient is in the SNR and the receiver, and comes with the value.",
            gradients.links,
        ),
        "Stages": (f"{link}, each stage alone. MB is XLA's working memory.", tables.stages),
        "Detectors": ("Vectors per second, near each link's waterfall.", tables.detectors),
        "Instruction sets": (
            f"Vectors and codewords per second of `{tables.LINK}`; {decoding}.",
            tables.instructions,
        ),
        "Arithmetic": (
            f"Operations on one float32 lane; the decoder runs {decoding}."
            + (f" The peak is {peak:g} × 10⁹ per second." if peak else ""),
            partial(tables.arithmetic, peak),
        ),
        "Batch": (
            f"{paper} on 4×4 16-QAM, by vectors per call.",
            partial(growth, [4**i for i in range(2, 10)], _by_batch, [64, 65536]),
        ),
        "Constellation": (
            f"{paper} on 4×4, by points.",
            partial(growth, [2, 4, 16, 64, 256, 1024], _by_points, [4, 16, 256]),
        ),
        "Streams": (
            f"{paper} with 16-QAM, by streams of a square channel.",
            partial(growth, list(range(1, 9)), _by_streams, [2, 4, 8]),
        ),
        "Code length": (
            f"µs per codeword of 5G NR at rate 1/2, by sent bits; sum-product, {decoding}.",
            partial(growth, [288, 576, 1152, 2304, 4608, 9216], _by_length, [576, 2304, 9216]),
        ),
    }


def markdown(title: str, caption: str, rows: list[Row]) -> str:
    """One table, to three significant digits."""
    cases: dict[str, dict[str, str]] = {}
    for row in rows:
        value = float(f"{row.value:.3g}")
        text = f"{value:,.0f}" if value >= 100 else f"{value:g}"
        cases.setdefault(row.case, {"": row.case})[row.column] = text
    align = ["left"] + ["right"] * len({row.column for row in rows})
    table = tabulate(list(cases.values()), "keys", "pipe", colalign=align, disable_numparse=True)
    return f"## {title}\n\n{caption}\n\n{table}\n"


def draw(rows: list[Row], path: Path) -> None:
    """Time per item against each size."""
    with canvas(path, (9.0, 2.9)) as figure:
        lines = {}
        for axes, (title, item) in zip(
            figure.subplots(1, len(GROWTH)), GROWTH.items(), strict=True
        ):
            for index, backend in enumerate(tables.BACKENDS):
                own = [row for row in rows if (row.table, row.column) == (title, backend)]
                x, y = [int(row.case) for row in own], [row.value for row in own]
                (lines[backend],) = axes.plot(x, y, **line_style(index))
            scale = "linear" if title == "Streams" else "log"
            axes.set(xscale=scale, yscale="log", xlabel=title, ylabel=f"µs per {item}")
        legend_below(figure, [(line, name) for name, line in lines.items()])


def machine() -> str:
    """The processor and the JAX version."""
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.+)", info.read_text()) if info.exists() else []
    name = names[0] if names else platform.machine()
    return f"{os.cpu_count()} cores of {name}, JAX {jax.__version__}"


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="Two sizes of one table.")
@click.option("--peak", type=float, help="The machine's peak, in 10⁹ lane operations per second.")
@click.option("--only", multiple=True, help="Time just these tables, and keep the others in --out.")
@click.option("--out", type=Path, default=Path(__file__).parent / "results")
def main(quick: bool, peak: float | None, only: tuple[str, ...], out: Path) -> None:
    chosen: dict[str, tuple[str, Callable[[], Cells]]]
    if quick:
        backend = "kernel" if kernels_built() else "jax"
        cells = ((str(size), backend, 1e6 / _by_batch(size, backend)) for size in (16, 64))
        chosen = {"Batch": (plan(peak)["Batch"][0], lambda: cells)}
    elif kernels_built():
        chosen = plan(peak)
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        raise click.ClickException(
            "the kernels are not built; run `python -m ldpc.runtime.kernels.build`"
        )

    lines = (out / "benchmark.csv").read_text("utf-8").splitlines()[1:] if only else []
    kept = [Row(*names, float(value)) for *names, value in csv.reader(lines)]  # type: ignore[arg-type,call-arg]
    rows, start = [], time.perf_counter()
    pages = [f"# Benchmark\n\nWall-clock figures on {machine()}, each the best of a few calls.\n"]
    for title, (caption, measure) in chosen.items():
        found = [row for row in kept if row.table == title and title not in only]
        found = found or [Row(title, *cell) for cell in measure()]
        rows += found
        pages.append(markdown(title, caption, found))
        click.echo(f"{pages[-1]}\n({time.perf_counter() - start:.0f} s so far)\n")
        page = "\n".join(pages).encode()
        write_atomically(
            {out / "benchmark.csv": to_csv(rows), out / "tables.md": page} | versions_file(out)
        )
    if not quick:
        draw(rows, out / "growth.png")


if __name__ == "__main__":
    main()
