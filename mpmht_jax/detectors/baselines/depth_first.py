"""One depth-first search for the best leaf of a tree, and the best with each bit flipped."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ldpc.runtime.fusion import materialized
from ldpc.runtime.layout import width
from ldpc.runtime.sharding import varying
from mpmht_jax.core.tile_sizes import Work
from mpmht_jax.detectors.baselines.tree import (
    label_bits,
    label_word,
    level_index,
    path_metric,
    with_derivative_of,
)
from mpmht_jax.signals.planes import fold, pick, total

# Steps per round: while there is work to fill all lanes, and then for the stragglers in a few.
_STEPS, _STRAGGLER_STEPS = 24, 128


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
        rivals: The label words of those leaves, `[depth or 0, n, n, T]`.
        nodes: Nodes visited, `[T]`.
        leaves: How many of those were leaves, `[T]`.
        cancelled: The symbols that were cancelled for the children of the others, `[T]`.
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
    rivals: jax.Array
    nodes: jax.Array
    leaves: jax.Array
    cancelled: jax.Array


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def solve(problem: Problem, depth: int, max_nodes: int) -> Search:
    """The finished search, with gaps for `depth` bits a level. Only these have a derivative."""
    return _search(problem, _start(problem, depth, 0), max_nodes)


@solve.defjvp
def _(depth: int, max_nodes: int, primals: tuple[Problem], tangents: tuple[Problem]) -> tuple:
    # Only a derivative needs to know which leaf gave each gap.
    fixed = jax.lax.stop_gradient(primals[0])
    found = _search(fixed, _start(fixed, depth, depth), max_nodes)
    leaves = jnp.concatenate([found.label[None], jax.lax.collapse(found.rivals, 0, 2)])

    def with_gaps(p: Problem) -> Search:
        metric = path_metric(p.r, p.reach, p.penalty, p.z, level_index(leaves, fixed.reach[None]))
        excess = (metric[1:] - metric[:1]).reshape(found.gap.shape)
        gap = jnp.where(found.gap < fixed.limit[None, None], excess, p.limit[None, None])
        return found._replace(gap=with_derivative_of(found.gap, gap), rivals=found.rivals[:0])

    return jax.jvp(with_gaps, primals, tangents)


def _search(problem: Problem, start: Search, max_nodes: int) -> Search:
    def busy(search: Search) -> jax.Array:
        return (search.level < len(problem.z)) & (search.nodes < max_nodes)

    return run_in_lanes(partial(_visit, busy=busy), busy, problem, start)


def _start(problem: Problem, depth: int, rivals: int) -> Search:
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
        gap=jnp.zeros_like(zeros, shape=(depth, levels, count)),
        rivals=jnp.zeros_like(whole, shape=(rivals, levels, levels, count)),
        nodes=whole[0],
        leaves=whole[0],
        cancelled=whole[0].astype(jnp.uint32),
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
    level = materialized(jnp.where(busy(s), s.level, -1))
    active = level >= 0
    here, below = rows == level[None], rows == level[None] - 1
    index = jnp.where(here, _child(problem, s.target, s.tried)[0], s.path)
    index, metric = materialized((index, pick(s.waiting, level)))

    u = jnp.where(rows >= level[None], problem.reach - 2 * index.astype(metric.dtype), 0)
    interference = materialized(total(materialized(pick(problem.r, level - 1) * u)))
    target = jnp.where(below, problem.z - interference[None], s.target)
    above = jnp.where(below, metric[None], s.above)
    tried = jnp.where(below, 0, s.tried + here.astype(jnp.int32))
    target, above, tried = materialized((target, above, tried))
    waiting = above + _child(problem, target, tried)[1]
    waiting = materialized(jnp.where(rows >= level[None] - 1, waiting, jnp.inf))

    leaf, word = level == 0, materialized(label_word(index, problem.reach))
    better = leaf & (metric < s.best)
    best, label = jnp.where(better, metric, s.best), jnp.where(better[None], word, s.label)
    gap, rivals, radius = s.gap, s.rivals, jnp.zeros_like(waiting)
    if len(gap):
        flipped = label_bits(word ^ s.label, len(gap))
        excess = (metric - s.best)[None, None]
        lowered = jnp.where(flipped & leaf[None, None], jnp.minimum(gap, excess), gap)
        raised = jnp.minimum(jnp.where(flipped, 0, gap) - excess, problem.limit[None, None])
        gap = jnp.where(better[None, None], raised, lowered)
        if len(rivals):
            # A new best leaf makes the old one a rival. Any other leaf may become one itself.
            beaten = flipped & (better[None, None] | (leaf[None, None] & (excess < s.gap)))
            loser = jnp.where(better[None], s.label, word)
            rivals = jnp.where(beaten[:, :, None], loser[None, None], rivals)
        gap, label = materialized((gap, label))
        radius = _radius(gap, word ^ label, problem.reach)
    promising = waiting - best[None] < materialized(radius)
    following = jnp.where(active, fold(jnp.minimum, jnp.where(promising, rows, levels)), s.level)
    nodes, leaves = s.nodes + active.astype(jnp.int32), s.leaves + leaf.astype(jnp.int32)
    cancelled = s.cancelled + jnp.where(level > 0, (levels - level) >> 1, 0).astype(jnp.uint32)
    place = index, target, above, tried, waiting, following
    return Search(*place, best, label, gap, rivals, nodes, leaves, cancelled)


def _radius(gap: jax.Array, flipped: jax.Array, reach: jax.Array) -> jax.Array:
    """The largest gap `[n, T]` that a leaf under each level's waiting node could still lower."""
    free, fixed = (
        fold(jnp.maximum, jnp.where(label_bits(word, len(gap)), gap, 0))
        for word in (reach.astype(jnp.int32), flipped)
    )
    free, fixed = materialized((free, fixed))
    rows = jnp.arange(len(free))[:, None]
    return fold(jnp.maximum, jnp.where(rows[:, None] <= rows[None], free[:, None], fixed[:, None]))


def run_in_lanes(
    step: Callable[[Any, Any], Any], busy: Callable[[Any], jax.Array], problems: Any, states: Any
) -> Any:
    """Repeat `state = step(problem, state)` for each problem until `busy(state)` is false.

    Each round deals the first unfinished problems to the lanes, so a long search holds up one lane
    and not the batch. All leaves have the batch last, and `step` must leave a finished state alone.
    """
    count, states = len(busy(states)), varying(states, problems)
    problems = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), problems)

    def run_stage(states: Any, lanes: int, steps: int, leave: int) -> Any:
        def run_round(states: Any) -> Any:
            # A spare lane reads the last problem, and its result is dropped.
            (chosen,) = jnp.nonzero(busy(states), size=lanes, fill_value=count)
            problem = jax.tree.map(
                lambda x: jnp.moveaxis(jnp.take(x, chosen, 0, mode="clip"), 0, -1), problems
            )
            state = jax.tree.map(lambda x: jnp.take(x, chosen, -1, mode="clip"), states)
            state = jax.lax.fori_loop(0, steps, lambda _, state: step(problem, state), state)
            return jax.tree.map(
                lambda x, new: x.at[..., chosen].set(new, mode="drop"), states, state
            )

        return jax.lax.while_loop(lambda states: busy(states).sum() > leave, run_round, states)

    size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves((problems, states))) // count
    wide = min(width(Work.SPHERE_LANES, 2 * size), count)
    narrow = max(wide // 32, 4)
    if count > 2 * narrow:
        states = run_stage(states, wide, _STEPS, 2 * narrow)
    return run_stage(states, min(narrow, count), _STRAGGLER_STEPS, 0)
