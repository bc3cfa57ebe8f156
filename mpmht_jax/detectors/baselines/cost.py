"""The nodes and operations of the baselines, as docs/reference/cost.md defines them."""

from collections.abc import Sequence

import jax

from mpmht_jax.detectors.driver import operations as ops
from mpmht_jax.detectors.driver.operations import Cost
from mpmht_jax.signals.modulation import Axis, Constellation

Streams = Sequence[Constellation]


def linear_cost(receive: int, constellations: Streams, combine: str, mmse: bool) -> Cost:
    """A filter, and a demapper for each stream."""
    n = len(constellations)
    channel = ops.gram(receive, n) + ops.covariance(n) + (2 * n if mmse else n)
    demapping = sum(ops.demap(axis, combine) for axis in ops.axes_of(constellations))
    return Cost(channel, ops.match(receive, n) + n * (ops.estimate(n) + 2) + demapping)


def successive_cost(receive: int, constellations: Streams) -> Cost:
    """One path, whose last stream needs no slicing."""
    n, axes = len(constellations), ops.axes_of(constellations)
    vector = ops.match(receive, n) + ops.solve(n) + 4 * n * (n - 1) + 2 * n
    vector += sum(map(ops.slicing, axes[2:])) + sum(ops.demap(axis, "max-log") for axis in axes)
    return Cost(ops.gram(receive, n) + ops.cholesky(n) + 2 * n - 1, vector, 2 * n)


def cancelling_cost(receive: int, constellations: Streams, iterations: int, prior: bool) -> Cost:
    """EP, whose first iteration is MMSE-PIC. Without priors that one's inverse is the channel's."""
    axes = [axis for axis in ops.axes_of(constellations) if axis.bits]
    d, n = len(axes), len(constellations)
    triangle = sum(2 * j + 2 + (d - 1 - j) * (2 * j + 1) for j in range(d))
    inverse = d + triangle + sum(2 * gap * (d - gap) for gap in range(d)) + d * d + 2 * d
    summed = sum(ops.weights(axis) + axis.size - 1 + ops.moments(axis) for axis in axes)
    update = summed + sum(ops.scores(axis, prior) for axis in axes) + 16 * d

    vector = ops.match(receive, n) + iterations * (2 * d * d + 3 * d)
    vector += (iterations - 1) * (update + inverse)
    vector += sum(ops.demap(axis, "log-sum", prior) for axis in axes)
    if prior:
        vector += sum(axis.size - 1 for axis in axes) + summed + 6 * d + inverse
    return Cost(ops.gram(receive, n) + inverse * (not prior), vector)


def k_best_cost(receive: int, constellations: Streams, k: int) -> Cost:
    """Children are made on demand, and a tournament picks the next best, so the list is sorted."""
    n, bits = len(constellations), sum(c.bits for c in constellations)
    branch, parents, nodes, pruned = ops.BRANCH + 1, 1, 0, False
    vector = ops.match(receive, n) + ops.solve(n)
    for depth, axis in enumerate(_levels(constellations)):
        vector += parents * 4 * (depth // 2)
        if pruned := parents * axis.size > k:
            rounds = (parents - 1).bit_length()
            vector += parents * (ops.slicing(axis) + 1 + branch) + 2**rounds - 1
            vector += (k - 1) * (branch + rounds)
        else:
            vector += parents * axis.size * branch
        parents = min(parents * axis.size, k)
        nodes += parents
    return Cost(_sorted_tree(receive, n), vector + bits * (3 + parents * (not pruned)), nodes)


def sphere_cost(receive: int, constellations: Streams, soft: bool) -> Cost:
    """What does not depend on the search: the tree, its first node, and clipping the LLRs."""
    n, bits = len(constellations), sum(c.bits for c in constellations)
    opening, candidate = _sphere_steps(constellations, soft)
    vector = ops.match(receive, n) + ops.solve(n) + opening + candidate + bits * soft
    return Cost(_sorted_tree(receive, n) + 3 * n, vector)


def sphere_search(
    constellations: Streams, soft: bool, nodes: jax.Array, leaves: jax.Array, cancelled: jax.Array
) -> jax.Array:
    """The operations of a search that has `cancelled` so many symbols, from real counts."""
    opening, candidate = _sphere_steps(constellations, soft)
    leaf = (2 + 2 * sum(c.bits for c in constellations)) * soft
    return (
        nodes * candidate + (nodes - leaves) * (opening + candidate) + 4 * cancelled + leaves * leaf
    )


def exhaustive_cost(receive: int, constellations: Streams, combine: str, prior: bool) -> Cost:
    """The whole tree. Each node merges its subtree into its parent's, and into its own bits."""
    n, bits = len(constellations), sum(c.bits for c in constellations)
    merge, parents, nodes = 1 if combine == "max-log" else ops.LOG_ADD, 1, 0
    vector = ops.match(receive, n) + ops.solve(n) + bits * (1 + prior)
    for depth, axis in enumerate(ops.axes_of(constellations)):
        vector += parents * 4 * (depth // 2) + prior * (axis.size - 1)
        parents *= axis.size
        vector += parents * (ops.BRANCH + prior + merge * (1 + axis.bits))
        nodes += parents
    return Cost(ops.gram(receive, n) + ops.cholesky(n), vector, nodes)


def _levels(constellations: Streams) -> list[Axis]:
    return [axis for c in ops.largest_first(constellations) for axis in (c.imag, c.real)]


def _sorted_tree(receive: int, n: int) -> int:
    """The order of V-BLAST, the triangle in that order, and a gain for each stream."""
    order = ops.covariance(n) + n - 1 + ops.sorting(n)
    return ops.gram(receive, n) + order + ops.cholesky(n) + 4 * n


def _sphere_steps(constellations: Streams, soft: bool) -> tuple[int, int]:
    """Ordering a node's children; and one child's metric, with its test against the radius."""
    test = sum(c.bits for c in constellations) + 1 if soft else 1
    return max(ops.slicing(c.real) for c in constellations) + 1, ops.BRANCH + 2 + test
