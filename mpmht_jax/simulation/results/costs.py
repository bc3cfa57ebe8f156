"""Nodes, operations and iterations over many frames, in a form that adds."""

import math
from collections import Counter
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import numpy as np

from ldpc.runtime.checks import check_integer
from mpmht_jax.receiver.effort import Effort

COUNTS = ("nodes", "operations", "iterations")


@dataclass(frozen=True)
class Count:
    """One of `COUNTS` at one receiver, over the vectors or blocks for which it was reported.

    Attributes:
        items: How many those are.
        total: Its sum over them.
        most: Its largest value in a sample of them.
        bins: How often the sample has each value, rounded up to two digits.
    """

    items: int = 0
    total: int = 0
    most: int = 0
    bins: Counter[int] = field(default_factory=Counter)

    @classmethod
    def of(cls, means: np.ndarray, samples: np.ndarray, size: int) -> "Count":
        """From the `means[groups]` and `samples[groups, ...]` of groups of `size` items."""
        known = np.isfinite(means) & (means >= 0)
        if not known.any():
            return cls()
        values, times = np.unique(np.ceil(samples[known]).clip(0), return_counts=True)
        bins: Counter[int] = Counter()
        for value, count in zip(map(int, values.tolist()), times.tolist(), strict=True):
            bins[value + -value % 10 ** max(len(str(value)) - 2, 0)] += count
        # Each group is rounded by itself, so the sum does not depend on the batches.
        total = sum(map(int, np.rint(means[known].astype(float) * size).tolist()))
        return cls(int(known.sum()) * size, total, int(values[-1]), bins)

    def __add__(self, other: "Count") -> "Count":
        sums = self.items + other.items, self.total + other.total
        return Count(*sums, max(self.most, other.most), self.bins + other.bins)

    @property
    def mean(self) -> float | None:
        """Per item, if there is any."""
        return self.total / self.items if self.items else None

    @property
    def p99(self) -> int | None:
        """A value that 99% of the sample do not exceed, at most a tenth above the least such."""
        values, wanted = sorted(self.bins), math.ceil(self.bins.total() * 99 / 100)
        reached = zip(values, accumulate(self.bins[x] for x in values), strict=True)
        return next((min(x, self.most) for x, count in reached if count >= wanted), None)

    def to_json(self) -> dict[str, Any] | None:
        """Its entry in a run's file."""
        return vars(self) | {"bins": sorted(map(list, self.bins.items()))} if self.items else None

    @classmethod
    def from_json(cls, entry: dict[str, Any] | None) -> "Count":
        """Invert `to_json`, checking every number."""
        if entry is None:
            return cls()
        items, total, most = (check_integer(x, entry[x], 0) for x in ("items", "total", "most"))
        bins = {check_integer("bins", x, 0): check_integer("bins", n, 1) for x, n in entry["bins"]}
        return cls(items, total, most, Counter(bins))


def no_costs(receivers: int) -> np.ndarray:
    """An empty `Count` for each receiver and each of `COUNTS`."""
    return np.full((receivers, len(COUNTS)), Count())


def costs_of(effort: Effort, vectors: int) -> np.ndarray:
    """The `Count`s `[receivers, COUNTS]` of NumPy frames with so many `vectors` each."""
    costs = no_costs(effort.iterations.shape[1])
    for i, row in enumerate(costs):
        row[:2] = [
            Count.of(x[:, 0], x[:, 1:], vectors) for x in effort.detector[:, i].swapaxes(0, 1)
        ]
        blocks = effort.iterations[:, i].ravel()
        row[2] = Count.of(blocks, blocks, 1)
    return costs


def costs_to_json(costs: np.ndarray) -> dict[str, Any]:
    """A segment's entries: for each count that any receiver has, a list by receiver."""
    lists = {name: [x.to_json() for x in costs[:, j]] for j, name in enumerate(COUNTS)}
    return {name: entries for name, entries in lists.items() if any(entries)}


def costs_from_json(entry: dict[str, Any], receivers: int) -> np.ndarray:
    """Invert `costs_to_json`. An old run may have none."""
    costs = no_costs(receivers)
    for j, name in enumerate(COUNTS):
        if len(entries := entry.get(name, [None] * receivers)) != receivers:
            raise ValueError(f"{name} should have {receivers} entries")
        costs[:, j] = list(map(Count.from_json, entries))
    return costs


def cost_fields(costs: np.ndarray) -> dict[str, Any]:
    """The fields of a `Row`, from one receiver's costs."""
    named = list(zip(COUNTS, costs, strict=True))
    return {name: x.mean for name, x in named} | {f"{name}_p99": x.p99 for name, x in named}
