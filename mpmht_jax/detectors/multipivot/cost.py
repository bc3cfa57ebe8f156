"""The nodes and operations of the multi-pivot searches, as docs/reference/cost.md defines them."""

from collections.abc import Sequence

import numpy as np

from mpmht_jax.detectors.baselines.cost import cancelling_cost
from mpmht_jax.detectors.driver import operations as ops
from mpmht_jax.detectors.driver.operations import Cost
from mpmht_jax.signals.modulation import Constellation

Streams = Sequence[Constellation]


def pivot_counts(constellations: Streams, window: int | None) -> list[int]:
    """How many values each stream takes as a pivot."""
    sides = [(c.real.size, c.imag.size) for c in constellations]
    return [min(re, window or re) * min(im, window or im) for re, im in sides]


def list_cost(
    receive: int,
    constellations: Streams,
    values: Sequence[int],
    orders: np.ndarray | int,
    combine: str = "max-log",
    prior: bool = False,
    clip: bool = True,
) -> Cost:
    """Algorithm 1 and the LLRs of its list.

    Args:
        values: How many values each stream takes as a pivot. Fewer than all make a window.
        orders: Their table `[orders, Nt]`, or the number of sorted ones.
        clip: Whether a window clips the LLRs.
    """
    n, bits = len(constellations), sum(c.bits for c in constellations)
    mmse = isinstance(orders, int)
    pivots, axes = _pivots(constellations, orders), ops.axes_of(constellations)
    windowed, paths = _windowed(constellations, values), sum(values[p] for p in pivots)

    # Each order has its triangle, and for each layer that is sliced a gain.
    channel = ops.gram(receive, n) + len(pivots) * (ops.cholesky(n) + (n - 1) * (4 if mmse else 1))
    channel += ops.covariance(n) * (mmse or windowed)
    if mmse:
        choosing = sum(n - 1 - i for i in range(len(pivots))) * (len(pivots) < n)
        channel += choosing + len(pivots) * ops.sorting(n)
    vector = ops.match(receive, n) + len(pivots) * ops.solve(n)
    if windowed:
        channel += 2 * len(pivots)
        vector += len(pivots) * (ops.estimate(n) + 2 * 5) + 2 * bits * clip

    walk = 4 * n * (n - 1) + 2 * n * (ops.BRANCH + mmse + prior) + sum(map(ops.slicing, axes))
    for p in pivots:
        vector += values[p] * (walk - sum(map(ops.slicing, axes[2 * p : 2 * p + 2])))
    vector += prior * sum(axis.size - 1 for axis in axes)
    vector += (paths * bits if combine == "max-log" else _log_sum(paths, bits)) + bits

    if others := [c for i, c in enumerate(constellations) if i not in pivots]:
        demapping = sum(ops.demap(axis, "max-log") for axis in ops.axes_of(others))
        sides = demapping + sum(3 + mmse + (3 + prior) * c.bits for c in others)
        vector += sum(values[p] - 1 + sides for p in pivots)
    return Cost(channel, vector, 2 * n * paths)


def soft_cost(
    receive: int, constellations: Streams, values: Sequence[int], orders: int, prior: bool
) -> Cost:
    """`list_cost` for sorted orders, a second walk with soft feedback, and what a window omits."""
    n, hard = (
        len(constellations),
        list_cost(receive, constellations, values, orders, prior=prior, clip=False),
    )
    channel, vector = hard.channel + orders * 3 * (n - 1) * (n - 2) // 2, hard.vector
    all_bits = sum(c.bits for c in constellations)
    vector += prior * (all_bits + _doubt(all_bits))
    if windowed := _windowed(constellations, values):
        channel += orders * 3 * (n - 1)
        vector += prior * sum(4 * c.bits + 1 for c in constellations)
    for p in _pivots(constellations, orders):
        later = ops.largest_first([c for i, c in enumerate(constellations) if i != p])
        walk = 2 * (ops.BRANCH + 1 + prior)
        for layer, c in enumerate(later, start=1):
            # Cancelling, the variance, and what the two axes share.
            walk += 8 * layer + 2 * (layer - 1) + 8
            for axis in (c.real, c.imag):
                walk += 5 + ops.scores(axis, prior) + ops.weights(axis) + axis.size - 1
            if layer < n - 1:
                walk += ops.moments(c.real) + ops.moments(c.imag) + 1
        bits = constellations[p].bits
        vector += values[p] * walk + _log_sum(values[p], bits) + 2 * bits * (ops.LOG_ADD + prior)
        vector += windowed * _outside(constellations[p], prior)
    if prior and (windowed or orders < n):
        # MMSE-PIC, its share in each LLR, and the tempered priors of fewer pivots.
        linear = cancelling_cost(receive, constellations, 1, prior)
        channel += linear.channel + n
        vector += linear.vector + _doubt(all_bits) + n * (n + 1) + 10 * all_bits
        vector += 5 * all_bits * (orders < n)
    return Cost(channel, vector, 2 * hard.nodes)


def _doubt(bits: int) -> int:
    return 6 * bits - 1


def _outside(pivot: Constellation, prior: bool) -> int:
    """Each level's weight, times the other axis's beside the window or in all, summed by bit."""
    levels = sum(
        axis.size * (ops.BRANCH + 3 + prior + axis.bits) + ops.weights(axis)
        for axis in (pivot.real, pivot.imag)
    )
    return levels + 3 + prior + pivot.bits * (4 + 2 * ops.LOG_ADD)


def _windowed(constellations: Streams, values: Sequence[int]) -> bool:
    return any(count < 2**c.bits for count, c in zip(values, constellations, strict=True))


def _pivots(constellations: Streams, orders: np.ndarray | int) -> list[int]:
    if not isinstance(orders, int):
        return orders[:, 0].tolist()
    return sorted(range(len(constellations)), key=lambda i: -constellations[i].bits)[:orders]


def _log_sum(paths: int, bits: int) -> int:
    """The least cost, each path's weight, their sums by bit value, and the costs of those."""
    return paths - 1 + paths * (2 + bits) + 4 * bits
