"""Does training on the counted BLER match a grid search, where the smooth losses mislead?"""

import csv
import itertools
import time
from pathlib import Path
from typing import Any, NamedTuple

import click

import ldpc
import mpmht_jax as mj
from mpmht_jax.core.description import versions_file
from mpmht_jax.core.documents import write_atomically

COLUMNS = """rule found_by gamma weight cpu_seconds frames block_errors
minus_grid minus_grid_low minus_grid_high"""


class Case(NamedTuple):
    """A decoder's weight beside γ: a poor start for both, and their grid."""

    weight: str
    iterations: int
    snr_db: float
    start: tuple[float, float]
    gammas: tuple[float, ...]
    weights: tuple[float, ...]


_GAMMAS = (0.01, 0.1, 0.2, 0.3, 0.5, 0.8)
CASES = {
    "offset-min-sum": Case("offset", 12, 5.0, (0.1, 0.1), _GAMMAS, (0.5, 0.6, 0.7, 0.8, 0.9)),
    "fixed-min-sum": Case("offset", 12, 5.0, (2.0, 2.0), _GAMMAS, (0.25, 0.5, 0.75, 1.0)),
    "max-log": Case(
        "factor", 6, 4.9, (2.0, 0.2), (0.01, 0.15, 0.3, 0.5), (0.6, 0.65, 0.7, 0.75, 0.8)
    ),
}


def compared(rule: str, quick: bool) -> list[list[Any]]:
    """Train, search the grid on seed 1, and judge the start and both on fresh frames."""
    case, (k, n) = CASES[rule], (40, 80) if quick else (1152, 2304)
    code = mj.Turbo(k, n) if rule == "max-log" else ldpc.nr_code(k, n)
    link = mj.Link(code, 2, streams=2 if quick else 8)

    def receiver(gamma: float, weight: float) -> mj.Receiver:
        decoder = mj.Decoder(case.iterations, rule, **{case.weight: weight})  # type: ignore[arg-type]
        return mj.Receiver(mj.MPMHT(2), mj.ExponentialScaling(gamma), decoder=decoder)

    def failed(point: tuple[float, float]) -> int:
        found = mj.map_frames(link, receiver(*point), case.snr_db, 32 if quick else 8192, seed=1)
        return found.block_errors.sum()

    began = time.process_time()
    options: dict[str, Any] = {"steps": 1, "validation_frames": 0} if quick else {}
    learn = ["scaling", f"decoder.{case.weight}"]
    trained = mj.train(
        link, receiver(*case.start), case.snr_db, learn=learn, loss="bler", **options
    )
    seconds = round(time.process_time() - began)
    points = {
        "grid": min(itertools.product(case.gammas, case.weights), key=failed),
        "start": case.start,
        "training": (trained.values["scaling.gamma"], trained.values[learn[1]]),
    }
    finalists = [receiver(*point) for point in points.values()]
    frames = 32 if quick else 16384
    final = mj.simulate(link, finalists, case.snr_db, min_errors=0, max_frames=frames, seed=3)
    return [
        [rule, name, *(f"{x:.3f}" for x in point), seconds if name == "training" else ""]
        + [row.frames, row.block_errors]
        + [f"{x:.4f}" for x in final.difference(case.snr_db, row.receiver)]
        for (name, point), row in zip(points.items(), final.rows, strict=True)
    ]


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="One rule, a short code and a few frames.")
@click.option("--out", type=Path, default=Path(__file__).parent / "results")
def main(out: Path, quick: bool) -> None:
    """Write a row for the grid's best, the start and the trained values of each rule."""
    rows = [row for rule in list(CASES)[: 1 if quick else None] for row in compared(rule, quick)]
    write_atomically(versions_file(out))
    with (out / "counted.csv").open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([COLUMNS.split(), *rows])


if __name__ == "__main__":
    mj.use_all_cores()
    main()
