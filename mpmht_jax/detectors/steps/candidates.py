"""The candidate list, and what it says about each bit."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ldpc.runtime.layout import width
from ldpc.runtime.sharding import varying
from mpmht_jax.core.tile_sizes import Work
from mpmht_jax.detectors.steps.alphabets import Alphabets
from mpmht_jax.detectors.steps.window import place_in_order
from mpmht_jax.signals.loops import fenced, short_scan
from mpmht_jax.signals.planes import Tree, take

# The most paths that are written out in one step of a loop, since each takes time to compile.
_MOST_UNROLLED = 64

# Turns a path's words `[W, ...]` into its bits `[bits, ...]`.
Unpack = Callable[[jax.Array], jax.Array]


class Paths(NamedTuple):
    """S paths in each of O orders, one for each of the pivot's `PivotValues`.

    Attributes:
        cost: ‖y − hx‖²/σ² up to a shared constant, `[O, S, T]`; +∞ if the pivot has no such value.
        words: The packed bits of x, `[W, O, S, T]`.
    """

    cost: jax.Array
    words: jax.Array


class Costs(NamedTuple):
    """Minus the log-probability `[total bits, T]` of each bit value, up to a shared constant."""

    zero: jax.Array
    one: jax.Array

    @property
    def llr(self) -> jax.Array:
        """ln P(0)/P(1)."""
        return self.one - self.zero


def over_paths(update: Callable[..., Tree], start: Tree, *arrays: jax.Array) -> Tree:
    """Fold `update(result, *entries[..., T])` over the paths of `arrays[..., paths, T]`.

    XLA's own reductions would first store a term for every bit of every path.
    """
    length, lanes = arrays[0].shape[-2:]
    most = min(width(Work.LIST_STEP, 1), _MOST_UNROLLED)
    chunk = max(size for size in range(1, most + 1) if length % size == 0)
    chunks = [jnp.moveaxis(x.reshape(*x.shape[:-2], -1, chunk, lanes), -3, 0) for x in arrays]

    def step(result: Tree, entries: list[jax.Array]) -> tuple[Tree, None]:
        for i in range(chunk):
            result = update(result, *(x[..., i, :] for x in entries))
        return result, None

    return jax.lax.scan(step, varying(start, arrays), chunks)[0]


def max_log(paths: Paths, unpack: Unpack) -> Costs:
    """The least cost with each value of each bit; +∞ where the list has none."""

    def update(least: Costs, cost: jax.Array, words: jax.Array) -> Costs:
        bit = unpack(words)
        zero, one = jnp.where(bit, jnp.inf, cost[None]), jnp.where(bit, cost[None], jnp.inf)
        # Unlike `minimum`, a select spends nothing on NaN.
        return Costs(
            jnp.where(zero < least.zero, zero, least.zero),
            jnp.where(one < least.one, one, least.one),
        )

    paths = joined(paths)
    none = jnp.full_like(paths.cost, jnp.inf, shape=unpack(paths.words[..., 0, :]).shape)
    return over_paths(update, Costs(none, none), *paths)


def order_costs(paths: Paths, alphabets: Alphabets) -> jax.Array:
    """`max_log` within each order, `[O, 2, total bits, T]`."""

    def of_order(cost: jax.Array, words: jax.Array) -> jax.Array:
        return jnp.stack(max_log(Paths(cost[None], words[:, None]), alphabets.unpack))

    return jax.vmap(of_order, (0, 1))(*paths)


def log_sum(paths: Paths, unpack: Unpack) -> Costs:
    """The cost of all the paths with each value of each bit together; +∞ where there is none."""
    least = max_log(jax.lax.stop_gradient(paths), unpack)

    def update(mass: Costs, cost: jax.Array, words: jax.Array) -> Costs:
        bit = unpack(words)
        exponent = jnp.where(bit, least.one, least.zero) - cost[None]
        weight = jnp.exp(jnp.where(cost[None] < jnp.inf, exponent, -jnp.inf))
        return Costs(mass.zero + jnp.where(bit, 0, weight), mass.one + jnp.where(bit, weight, 0))

    mass = over_paths(update, jax.tree.map(jnp.zeros_like, least), *joined(paths))
    return jax.tree.map(lambda c, m: c - jnp.log(jnp.where(m > 0, m, 1)), least, mass)


def distinct(paths: Paths, pivots: jax.Array, alphabets: Alphabets) -> Paths:
    """Give an infinite cost to each path that an earlier order found too; `pivots` is `[O, 1, T]`.

    An order can hold a vector only at its own pivot's value, so one look-up per order decides.
    """
    index = jnp.arange(len(pivots))

    def compare(repeated: jax.Array, earlier: tuple) -> tuple[jax.Array, None]:
        order, pivot, words = earlier
        stream, first = pivot[None], words[:, None, :1]
        code, corner = (alphabets.code(x, stream) for x in (paths.words, first))
        place = place_in_order(alphabets, stream, code, corner)
        twin = take(words[:, None], place[None], 2)
        return repeated | ((twin == paths.words).all(0) & (index > order)[:, None, None]), None

    earlier = index[:-1], pivots[:-1], paths.words.swapaxes(0, 1)[:-1]
    repeated, _ = short_scan(compare, jnp.zeros_like(paths.cost, bool), earlier)
    return paths._replace(cost=jnp.where(repeated, jnp.inf, paths.cost))


def normalised_rank(paths: Paths, least: Costs) -> jax.Array:
    """α: the share of the other paths that are strictly better than each bit's competitor."""
    competitor, costs = jax.lax.stop_gradient((jnp.maximum(*least), joined(paths).cost))

    def update(counts: tuple[jax.Array, jax.Array], cost: jax.Array) -> tuple[jax.Array, jax.Array]:
        better, length = counts
        ahead, listed = cost[None] < competitor, cost[None] < jnp.inf
        return better + ahead.astype(cost.dtype), length + listed.astype(cost.dtype)

    zero = jnp.zeros_like(competitor)
    better, length = over_paths(update, (zero, zero[:1]), costs)
    return jnp.minimum(better / (length - 1), 1)


def best_paths(paths: Paths) -> Paths:
    """The first path of least cost in each order, without the axis S."""

    def update(best: Paths, cost: jax.Array, words: jax.Array) -> Paths:
        better = cost < best.cost
        return Paths(jnp.where(better, cost, best.cost), jnp.where(better[None], words, best.words))

    return over_paths(update, Paths(paths.cost[:, 0], paths.words[:, :, 0]), *paths)


def agreement(paths: Paths, alphabets: Alphabets, bits: jax.Array) -> jax.Array:
    """The share of orders whose best path has each of `bits[total bits, T]`."""
    words = best_paths(jax.lax.stop_gradient(paths)).words

    def update(votes: jax.Array, words: jax.Array) -> jax.Array:
        return votes + (alphabets.unpack(words) == bits).astype(votes.dtype)

    return over_paths(update, jnp.zeros_like(bits, alphabets.dtype), words) / words.shape[1]


def joined(paths: Paths) -> Paths:
    """Merge the axes O and S."""
    # A TPU cannot fuse the search's broadcasts with this reshape, and would store them all.
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-3], -1, x.shape[-1]), fenced(paths))
