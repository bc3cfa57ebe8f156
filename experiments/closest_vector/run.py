"""How often `closest_vector` finds the closest point of a random lattice, by dimension."""

from dataclasses import dataclass
from pathlib import Path

import click
import jax
import numpy as np

from mpmht_jax.core.description import versions_file
from mpmht_jax.core.documents import write_atomically
from mpmht_jax.detectors.lattice.cvp import closest_vector
from mpmht_jax.detectors.lattice.lll import lll
from mpmht_jax.jobs.plots.canvas import canvas, legend_below, line_style
from mpmht_jax.signals.planes import Planes
from mpmht_jax.simulation.results.intervals import binomial
from mpmht_jax.simulation.results.rows import to_csv

DIMENSIONS = (2, 4, 8, 12, 16, 24, 32)
TRIALS = 500


@dataclass(frozen=True)
class Row:
    """The hits of one method with their 95% interval, and its mean distance over the least."""

    method: str
    dimension: int
    trials: int
    hits: int
    rate: float
    low: float
    high: float
    distance_ratio: float


def babai(r: np.ndarray, z: np.ndarray) -> float:
    """The distance from `z` that rounding one coefficient after another reaches."""
    for k in reversed(range(len(z))):
        z = z - r[:, k] * np.round(z[k] / r[k, k])
    return float(np.linalg.norm(z))


def least_distance(r: np.ndarray, z: np.ndarray, bound: float) -> float:
    """The exact distance, if below `bound`, by listing every point that near (Fincke and Pohst)."""
    rest, room = z[None], np.array([bound**2])
    for k in reversed(range(len(z))):
        centre, reach = rest[:, k] / r[k, k], np.sqrt(room.clip(0)) / abs(r[k, k])
        lowest = np.ceil(centre - reach)
        counts = (np.floor(centre + reach) - lowest + 1).astype(int)
        parent = np.repeat(np.arange(len(rest)), counts)
        whole = lowest[parent] + np.arange(len(parent)) - (counts.cumsum() - counts)[parent]
        room = room[parent] - ((centre[parent] - whole) * r[k, k]) ** 2
        rest = rest[parent, :k] - whole[:, None] * r[:k, k]
    return float(np.sqrt(bound**2 - room.max()))


def measure(dimension: int, trials: int, quick: bool) -> list[Row]:
    """Gaussian bases, and targets that are uniform modulo the lattice."""
    rng = np.random.default_rng(dimension)
    basis = rng.normal(size=(trials, dimension, dimension))
    target = np.einsum("tij,tj->ti", basis, rng.uniform(-0.5, 0.5, (trials, dimension)))
    distances = {}
    for method, reduce in [("LLL, multi-pivot", True), ("multi-pivot alone", False)][: 2 - quick]:
        whole = np.asarray(closest_vector(basis, target, reduce=reduce).coefficients, float)
        distances[method] = np.linalg.norm(target - np.einsum("tij,tj->ti", basis, whole), axis=-1)

    # A change of basis leaves the exact answer as it is, and makes it much cheaper to find.
    upper = np.linalg.cholesky(basis.mT @ basis, upper=True)
    triangles = Planes.split(jax.device_put(upper.transpose(1, 2, 0)))
    change = np.asarray(jax.jit(lll, static_argnums=1)(triangles, 0.99)[0].re).transpose(2, 0, 1)
    q, r = np.linalg.qr(basis @ change)
    z = np.einsum("tji,tj->ti", q, target)
    distances["LLL, Babai"] = np.array(list(map(babai, r, z)))
    bounds = np.nanmin(list(distances.values()), axis=0) * (1 + 1e-6)
    least = np.array(list(map(least_distance, r, z, bounds)))

    rows = []
    for method, found in distances.items():
        hits, ratio = int((found <= least * (1 + 1e-6)).sum()), float(np.nanmean(found / least))
        rows.append(Row(method, dimension, trials, hits, *binomial(hits, trials), ratio))
    return rows


def draw(rows: list[Row], path: Path) -> None:
    """Plot the hit rates with their intervals."""
    with canvas(path, (5.0, 3.2)) as figure:
        axes, entries = figure.subplots(), []
        for index, method in enumerate(dict.fromkeys(row.method for row in rows)):
            x, rate, low, high = np.transpose(
                [(r.dimension, r.rate, r.low, r.high) for r in rows if r.method == method]
            )
            bars = axes.errorbar(x, rate, [rate - low, high - rate], **line_style(index))
            entries.append((bars, method))
        axes.set(xlabel="real dimension", ylabel="share of closest points found", xticks=x)
        legend_below(figure, entries)


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="One small case.")
@click.option("--out", type=Path, default=Path(__file__).parent / "results")
def main(quick: bool, out: Path) -> None:
    rows = []
    for dimension in (3,) if quick else DIMENSIONS:
        for row in measure(dimension, 16 if quick else TRIALS, quick):
            click.echo(f"{dimension:3} {row.method:18} {row.hits} of {row.trials}")
            rows.append(row)
    write_atomically({out / "hits.csv": to_csv(rows)} | versions_file(out))
    draw(rows, out / "hits.png")


if __name__ == "__main__":
    main()
