"""The paper's list beside an exact search, vector by vector."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

import mpmht_jax as mj
from mpmht_jax.simulation.results.intervals import Z, binomial

BATCH = 4096
RANK_EDGES = (0, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, np.inf)
CONDITION_EDGES = (1, 5, 10, 20, 50, 200, np.inf)


class Case(NamedTuple):
    """A square link. ML's BER is near 1e-2 at `snr_db`, and falls over `sweep`."""

    name: str
    streams: int
    bits: int
    snr_db: float
    sweep: tuple[float, ...]
    channel: mj.Rayleigh | mj.IllConditioned = mj.Rayleigh()


@dataclass(frozen=True)
class Share:
    """A ratio of two sums over vectors, with its 95% interval."""

    link: str
    snr_db: float
    quantity: str
    bin_start: float
    vectors: int
    numerator: float
    denominator: float
    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Work:
    """Nodes per vector in the real-valued tree, beside the 2·Nt²·|X| on the paper's paths."""

    link: str
    snr_db: float
    clip: float
    vectors: int
    mean: float
    median: int
    p99: int
    p999: int
    most: int
    truncated: int
    paper: int


def batches(case: Case, snr_db: float, count: int) -> Iterator[tuple]:
    """Sent symbols and a detector's arguments, `BATCH` vectors at a time."""
    noise = case.streams / 10 ** (snr_db / 10)
    for index in range(count):
        keys = jax.random.split(jax.random.key(index), 3)
        bits = jax.random.bernoulli(keys[0], 0.5, (BATCH, case.streams * case.bits))
        h, x = (
            case.channel(keys[1], (BATCH, case.streams, case.streams)),
            mj.modulate(bits, case.bits),
        )
        y = (h * x[:, None]).sum(-1) + noise**0.5 * jax.random.normal(keys[2], x.shape, x.dtype)
        yield np.asarray(x), (y, h, noise)


def share(
    case: Case, snr_db: float, quantity: str, top: np.ndarray, bottom: np.ndarray, start: float = 0
) -> Share:
    """Σ top / Σ bottom. Bits of one vector are dependent, so each entry is one vector's sum."""
    above, below = float(top.sum(dtype=float)), float(bottom.sum(dtype=float))
    if top.dtype == bool:
        estimate: tuple[float, ...] = binomial(above, below)
    else:
        value = above / below
        reach = Z * float(np.linalg.norm(top - value * bottom)) / below
        estimate = value, value - reach, value + reach
    return Share(case.name, snr_db, quantity, start, len(top), above, below, *estimate)


def list_quality(case: Case, count: int) -> tuple[list[Share], Work]:
    """What the list holds, and how far its LLRs exceed the exact ones; and what those cost."""
    sphere = mj.Sphere(case.bits, clip=1e9, max_nodes=10**8)
    parts = []
    for _, arguments in batches(case, case.snr_db, count):
        exact, found = sphere(*arguments), mj.MPMHT(case.bits)(*arguments)
        if np.any(exact.truncated):
            raise RuntimeError(f"{case.name}: the reference search ran out of nodes")
        parts.append((exact.llr, exact.nodes, found.llr, found.alpha, np.linalg.cond(arguments[1])))
    true, nodes, llr, alpha, condition = map(np.concatenate, zip(*parts, strict=True))
    right = abs(llr - true) <= 1e-3 * (1 + abs(true))
    weak, every = abs(true) < 5, np.ones_like(right)
    sums = {
        "list holds ML": (((llr < 0) == (true < 0)).all(1), every[:, 0]),
        "LLR is exact": (right.sum(1), every.sum(1)),
        "LLR is exact, if below 5": ((right & weak).sum(1), weak.sum(1)),
        "inflation": (abs(llr).sum(1), abs(true).sum(1)),
    }
    rows = [share(case, case.snr_db, name, *pair) for name, pair in sums.items()]
    for name, x, edges in (
        ("inflation by rank", alpha, RANK_EDGES),
        ("inflation by condition", condition[:, None], CONDITION_EDGES),
    ):
        place = np.digitize(x, edges[1:])
        for index, start in enumerate(edges[:-1]):
            inside = place == index
            if inside.any(1).sum() >= 30:
                top, bottom = ((abs(values) * inside).sum(1) for values in (llr, true))
                rows.append(share(case, case.snr_db, name, top, bottom, start))
    return rows, _work(case, case.snr_db, sphere.clip, nodes, np.zeros(0))


def error_events(case: Case, count: int) -> tuple[list[Share], list[Work]]:
    """How many streams ML gets wrong at once, and the work of finding its decisions."""
    rows, work = [], []
    for snr_db in case.sweep:
        parts = []
        for x, arguments in batches(case, snr_db, count):
            exact, found = mj.Sphere(case.bits, clip=0)(*arguments), mj.MPMHT(case.bits)(*arguments)
            wrong = (abs(np.asarray(exact.symbols) - x) > 1e-3).sum(1)
            parts.append((wrong, (exact.bits == found.bits).all(1), exact.nodes, exact.truncated))
        wrong, held, nodes, truncated = map(np.concatenate, zip(*parts, strict=True))
        work.append(_work(case, snr_db, 0, nodes, truncated))
        rows.append(share(case, snr_db, "list holds ML, sweep", held, np.ones_like(held)))
        if wrong.any():
            rows.append(share(case, snr_db, "streams per error event", wrong, wrong > 0))
            rows += [
                share(case, snr_db, "error events by streams", wrong == n, wrong > 0, n)
                for n in range(1, case.streams + 1)
            ]
    return rows, work


def _work(case: Case, snr_db: float, clip: float, nodes: np.ndarray, cut: np.ndarray) -> Work:
    median, p99, p999, most = np.quantile(nodes, [0.5, 0.99, 0.999, 1], method="higher").tolist()
    spread = float(nodes.mean()), median, p99, p999, most
    paper = 2 * case.streams**2 << case.bits
    return Work(case.name, snr_db, clip, len(nodes), *spread, int(cut.sum()), paper)
