"""Do powers learned through the paper's detector beat a tuned classical rule, and a search?"""

import csv
import itertools
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np

import ldpc
import mpmht_jax as mj
from mpmht_jax.core.description import versions_file
from mpmht_jax.core.documents import write_atomically
from mpmht_jax.jobs.plots.canvas import canvas, legend_below, line_style

VECTORS = 288
USERS = ((2, 1 / 2), (4, 1 / 2), (4, 3 / 4), (6, 3 / 4))  # bits per symbol, and code rate
DETECTOR = mj.MPMHT(tuple(bits for bits, _ in USERS))
DESIGN_DB, SNRS_DB = 16.25, (16.0, 16.25, 16.5)
# Training has frames of its own under every seed.
TUNING_SEED, JUDGING_SEED = 1, 2
EXPONENTS = np.arange(0.4, 1.21, 0.05)
TRAINING = {"steps": 100, "batch": 64, "learning_rate": 0.3}
RULE = "tuned rule"


def link_with(powers_db: Iterable[float]) -> mj.Link:
    """One stream for each user, on four antennas."""
    users = [
        mj.User(ldpc.nr_code(int(rate * bits * VECTORS), bits * VECTORS), bits, power_db=float(x))
        for (bits, rate), x in zip(USERS, powers_db, strict=True)
    ]
    return mj.Link(users=users, rx=4)


def wrong_blocks(powers_db: np.ndarray, snr_db: float, frames: int, seed: int) -> np.ndarray:
    """`[frames, users]`. A seed gives the same bits, fading and noise at all powers."""
    outcome = mj.map_frames(link_with(powers_db), DETECTOR, snr_db, frames, seed=seed)
    return outcome.block_errors[:, 0]


def shannon_rule(exponent: float) -> np.ndarray:
    """Powers in proportion to the SNR that each user's rate needs, raised to `exponent`."""
    return exponent * 10 * np.log10([2 ** (bits * rate) - 1 for bits, rate in USERS])


def compass_search(
    errors: Callable[[np.ndarray], int], powers: np.ndarray, steps_db: Sequence[float]
) -> np.ndarray:
    """Move one user's power at a time, by ever smaller steps, while that saves errors."""
    least = errors(powers)
    for step in steps_db:
        before = np.inf
        while least < before:
            before = least
            for move, sign in itertools.product(step * np.eye(len(powers)), (1, -1)):
                if (count := errors(powers + sign * move)) < least:
                    powers, least = powers + sign * move, count
                    break
    return powers


def learn(seed: int, **budget: Any) -> np.ndarray:
    """Follow the gradient through the detector and the decoder, from equal powers."""
    link = link_with(np.zeros(len(USERS)))
    trained = mj.train(link, DETECTOR, DESIGN_DB, learn="power", seed=seed, **budget)
    return np.array([float(user.power_db) for user in trained.link.users])


def mean_with_interval(by_frame: np.ndarray) -> list[float]:
    """The 95% interval takes frames as the samples, since their users fail together."""
    mean, half = by_frame.mean(), 1.96 * by_frame.std(ddof=1) / len(by_frame) ** 0.5
    return [round(float(x), 5) for x in (mean, mean - half, mean + half)]


def write_table(path: Path, header: str, rows: list[list[Any]]) -> None:
    with path.open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header.split(), *rows])


def draw(rows: list[list[Any]], path: Path) -> None:
    with canvas(path, (5.6, 3.8)) as figure:
        axes, entries = figure.subplots(), []
        for index, name in enumerate(dict.fromkeys(row[0] for row in rows)):
            snr, bler, low, high = np.array([[x[1], *x[4:7]] for x in rows if x[0] == name]).T
            bars = axes.errorbar(snr, bler, [bler - low, high - bler], **line_style(index))
            entries.append((bars[0], name))
        axes.set(xlabel="SNR (dB)", ylabel="BLER, mean of the four users", yscale="log")
        legend_below(figure, entries)


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="One short training and a few frames.")
@click.option("--out", type=Path, default=Path(__file__).parent / "results")
def main(out: Path, quick: bool) -> None:
    """Choose the powers in each way, and judge all on the same fresh frames."""
    tuning_frames, judging_frames = (16, 16) if quick else (2048, 8192)
    budget = {"steps": 2, "batch": 4, "validation_frames": 0} if quick else TRAINING

    def errors(powers: np.ndarray) -> int:
        return int(wrong_blocks(powers, DESIGN_DB, tuning_frames, TUNING_SEED).sum())

    chosen: dict[str, np.ndarray] = {}
    ways: dict[str, Callable[[], np.ndarray]] = {
        "equal": lambda: np.zeros(len(USERS)),
        RULE: lambda: min(map(shannon_rule, EXPONENTS), key=errors),
        "search": lambda: compass_search(
            errors, chosen[RULE], [1] if quick else [0.5, 0.25, 0.125]
        ),
    }
    for seed in range(1 if quick else 3):
        ways[f"learned, seed {seed}"] = partial(learn, seed, **budget)
    powers = []
    for name, choose in ways.items():
        start = time.process_time()
        chosen[name] = choose()
        decibels = 10 * np.log10(link_with(chosen[name]).powers)
        powers.append([name, *decibels.round(2), round(time.process_time() - start)])
        click.echo(" ".join(map(str, powers[-1])))

    rows = []
    for snr_db in SNRS_DB:
        wrong = {
            n: wrong_blocks(x, snr_db, judging_frames, JUDGING_SEED) for n, x in chosen.items()
        }
        for name, own in wrong.items():
            gaps = [own.mean(1) - wrong[other].mean(1) for other in (RULE, "search")]
            rates = itertools.chain(*map(mean_with_interval, [own.mean(1), *gaps]))
            rows.append([name, snr_db, own.size, own.sum(), *rates, *own.sum(0)])

    write_atomically(versions_file(out))
    users = range(len(USERS))
    header = " ".join(["choice", *(f"user_{i}_db" for i in users), "cpu_seconds"])
    write_table(out / "powers.csv", header, powers)
    columns = [f"{x} {x}_low {x}_high" for x in ("bler", "minus_rule", "minus_search")]
    columns += [f"user_{i}_errors" for i in users]
    write_table(out / "bler.csv", " ".join(["choice snr_db blocks block_errors", *columns]), rows)
    draw(rows, out / "bler.png")


if __name__ == "__main__":
    mj.use_all_cores()
    main()
