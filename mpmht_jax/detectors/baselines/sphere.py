"""The sphere decoder: exact ML decisions and clipped max-log LLRs from one depth-first search."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ldpc.runtime.checks import check_integer
from ldpc.runtime.fusion import stored
from mpmht_jax.detectors.baselines.lanes import run_in_lanes
from mpmht_jax.detectors.baselines.tree import (
    Tree,
    label_bits,
    label_depth,
    label_word,
    sorted_tree,
)
from mpmht_jax.detectors.driver.base import Found, TiledDetector
from mpmht_jax.parts.part import Fixed, real
from mpmht_jax.signals.planes import Planes, fold, pick, total


class Problem(NamedTuple):
    """The levels of a `Tree`, their targets `z[n, T]`, and the clip as a metric, `[T]`."""

    r: jax.Array
    diagonal: jax.Array
    reach: jax.Array
    penalty: jax.Array
    z: jax.Array
    limit: jax.Array


class Search(NamedTuple):
    """Where a search stands. Arrays are `[n, T]`, one row per level, unless stated.

    Attributes:
        path: The index of each level's current value.
        target: What the path above leaves of each level's `z`.
        above: The metric of the path above each level.
        tried: How many values each level has taken under that path.
        waiting: The metric with the level's next value, or ∞.
        level: The level to visit next, or n when the search is over, `[T]`.
        best: The least metric of a leaf, `[T]`.
        label: That leaf's label words.
        gap: How far the best leaf with each bit flipped lies above it, `[depth, n, T]`.
        nodes: Nodes visited, `[T]`.
    """

    path: jax.Array
    target: jax.Array
    above: jax.Array
    tried: jax.Array
    waiting: jax.Array
    level: jax.Array
    best: jax.Array
    label: jax.Array
    gap: jax.Array
    nodes: jax.Array


@dataclass(frozen=True)
class Sphere(TiledDetector):
    """A single Schnorr-Euchner search that drops a branch once it can improve no LLR.

    The result's `nodes` counts the nodes visited in the real-valued tree, at least 2·Nt. It is
    exact unless `truncated`.

    Attributes:
        clip: The largest LLR magnitude; the work grows quickly with it. With 0 the LLRs are zero
            and only the decisions are found.
        max_nodes: The budget of one vector. A search that spends it returns its best so far.
    """

    clip: float = real(20.0, 0, 1e30)
    max_nodes: int = 1_000_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.clip, float) and not self.clip:
            self._set("clip", Fixed(0))
        check_integer("max_nodes", self.max_nodes, 16, 2**31 - 1)

    def tile(self, streams: int) -> int:
        """Many, so that the lanes are seldom left with only the longest searches."""
        return 4096

    def prepare(self, h: Planes, noise: jax.Array) -> Tree:
        """Sort and triangularise."""
        constellations = self.constellations(h.shape[1])
        # Regularising keeps the worst searches short. Where the points differ in energy, its
        # penalty also loosens the pruning, and half the noise variance visits the fewest nodes.
        shares = jnp.asarray([[1.0 if c.bits <= 2 else 0.5] for c in constellations], noise.dtype)
        # On a silent stream the penalty alone would keep every branch open.
        regulariser = shares * jnp.minimum(noise[None], total(h.abs2()))
        return sorted_tree(h, noise, constellations, regulariser)

    def search(self, state: Tree, y: Planes, noise: jax.Array, prior: jax.Array | None) -> Found:
        """Search every vector's tree."""
        constellations = self.constellations(y.shape[0])
        depth, z = label_depth(constellations), state.rotate(y)
        diagonal = jnp.diagonal(state.r).T
        problem = Problem(state.r, diagonal, state.reach, state.penalty, z, self.clip * noise)

        def busy(search: Search) -> jax.Array:
            return (search.level < len(z)) & (search.nodes < self.max_nodes)

        step = partial(_visit, busy=busy)
        soft = not isinstance(self.clip, Fixed)
        found = run_in_lanes(step, busy, problem, _start(problem, depth if soft else 0))
        bits = state.unsort(label_bits(found.label, depth), constellations)
        size = jnp.zeros(bits.shape, z.dtype)
        if soft:
            size = jnp.minimum(state.unsort(found.gap, constellations) / noise[None], self.clip)
        llr = jnp.where(bits, -size, size)
        return Found(llr, bits, nodes=found.nodes, truncated=found.level < len(z))


def _start(problem: Problem, depth: int) -> Search:
    """A search that is about to visit the best value of the top level."""
    levels, count = problem.z.shape
    zeros, whole = jnp.zeros_like(problem.z), jnp.zeros(problem.z.shape, jnp.int32)
    _, first = _child(problem, problem.z, whole)
    return Search(
        path=whole,
        target=problem.z,
        above=zeros,
        tried=whole,
        waiting=jnp.where(jnp.arange(levels)[:, None] == levels - 1, first, jnp.inf),
        level=whole[0] + levels - 1,
        best=zeros[0] + jnp.inf,
        label=whole,
        gap=jnp.zeros((depth, levels, count), zeros.dtype),
        nodes=whole[0],
    )


def _child(problem: Problem, target: jax.Array, tried: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The index and the branch metric of each level's best value after `tried` better ones."""
    r, reach, penalty = problem.diagonal, problem.reach, problem.penalty
    centre = target * r / jnp.maximum(r * r - penalty, jnp.finfo(r.dtype).tiny)
    twice = jnp.floor(jnp.clip(reach - centre, 0, 2 * reach)).astype(jnp.int32)
    last = reach.astype(jnp.int32)
    # The best values form a window around the centre, which each new one extends at one end.
    low, before = (jnp.clip((twice - k + 1) >> 1, 0, last - k) for k in (tried, tried - 1))
    index = jnp.where(low < before, low, low + tried)
    u = reach - 2 * index.astype(reach.dtype)
    metric = (target - r * u) ** 2 + penalty * (reach**2 - u**2)
    return index, jnp.where(tried <= last, metric, jnp.inf)


def _visit(problem: Problem, s: Search, busy: Callable[[Search], jax.Array]) -> Search:
    """Visit the waiting node of `s.level`, queue its sibling and its child, and pick the next."""
    levels = len(s.path)
    rows = jnp.arange(levels, dtype=jnp.int32)[:, None]
    level = stored(jnp.where(busy(s), s.level, -1))
    active = level >= 0
    here, below = rows == level[None], rows == level[None] - 1
    index = jnp.where(here, _child(problem, s.target, s.tried)[0], s.path)
    index, metric = stored((index, pick(s.waiting, level)))

    u = jnp.where(rows >= level[None], problem.reach - 2 * index.astype(metric.dtype), 0)
    interference = stored(total(stored(pick(problem.r, level - 1) * u)))
    target = jnp.where(below, problem.z - interference[None], s.target)
    above = jnp.where(below, metric[None], s.above)
    tried = jnp.where(below, 0, s.tried + here)
    target, above, tried = stored((target, above, tried))
    waiting = above + _child(problem, target, tried)[1]
    waiting = stored(jnp.where(rows >= level[None] - 1, waiting, jnp.inf))

    leaf, word = level == 0, stored(label_word(index, problem.reach))
    better = leaf & (metric < s.best)
    best, label = jnp.where(better, metric, s.best), jnp.where(better[None], word, s.label)
    gap, radius = s.gap, jnp.zeros_like(waiting)
    if len(gap):
        flipped = label_bits(word ^ s.label, len(gap))
        excess = (metric - s.best)[None, None]
        lowered = jnp.where(flipped & leaf[None, None], jnp.minimum(gap, excess), gap)
        raised = jnp.minimum(jnp.where(flipped, 0, gap) - excess, problem.limit[None, None])
        gap = jnp.where(better[None, None], raised, lowered)
        gap, label = stored((gap, label))
        radius = _radius(gap, word ^ label, problem.reach)
    promising = waiting - best[None] < stored(radius)
    following = jnp.where(active, fold(jnp.minimum, jnp.where(promising, rows, levels)), s.level)
    return Search(
        index, target, above, tried, waiting, following, best, label, gap, s.nodes + active
    )


def _radius(gap: jax.Array, flipped: jax.Array, reach: jax.Array) -> jax.Array:
    """The largest gap `[n, T]` that a leaf under each level's waiting node could still lower."""
    free, fixed = (
        fold(jnp.maximum, jnp.where(label_bits(word, len(gap)), gap, 0))
        for word in (reach.astype(jnp.int32), flipped)
    )
    free, fixed = stored((free, fixed))
    rows = jnp.arange(len(free))[:, None]
    return fold(jnp.maximum, jnp.where(rows[:, None] <= rows[None], free[:, None], fixed[:, None]))
