"""Max-log costs whose derivatives pass through two paths for each bit, and through no search."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ldpc.runtime.fusion import materialized
from mpmht_jax.detectors.steps.alphabets import Alphabets
from mpmht_jax.detectors.steps.candidates import Costs, Paths, best_paths, joined, over_paths
from mpmht_jax.detectors.steps.trellis import Trellis
from mpmht_jax.signals.planes import Planes, total


def retraced_max_log(
    paths: Paths, alphabets: Alphabets, cost_of: Callable[[jax.Array], jax.Array]
) -> Costs:
    """`max_log` of a list that has no derivative of its own.

    `cost_of` computes the costs `[P, T]` of `words[W, P, T]` again, up to a shared constant, and
    supplies the derivatives of every order.
    """
    paths = joined(paths)
    best = best_paths(Paths(paths.cost[None], paths.words[:, None]))

    def update(least: Paths, cost: jax.Array, words: jax.Array) -> Paths:
        better = alphabets.unpack(words ^ best.words[:, 0]) & (cost[None] < least.cost)
        return Paths(
            jnp.where(better, cost[None], least.cost),
            jnp.where(better[None], words[:, None], least.words),
        )

    bits = alphabets.unpack(best.words[:, 0])
    none = jnp.full_like(best.cost, jnp.inf, shape=bits.shape)
    competitors = over_paths(update, Paths(none, jnp.repeat(best.words, len(bits), 1)), *paths)
    chosen = jax.tree.map(lambda *x: jnp.concatenate(x, -2), best, competitors)
    again = materialized(cost_of(materialized(chosen.words)))
    least, others = jnp.split(chosen.cost + (again - jax.lax.stop_gradient(again)), [1])
    return Costs(jnp.where(bits, others, least), jnp.where(bits, least, others))


def distance(h: Planes, y: Planes, alphabets: Alphabets, words: jax.Array) -> jax.Array:
    """‖y − hx‖² `[P, T]` of `words[W, P, T]`, for `h[Nr, Nt, T]`."""
    streams = jnp.arange(h.shape[1], dtype=jnp.int32)[:, None, None]
    x = _points(alphabets, words, streams)
    return total((y[:, None] - (h[:, :, None] * x[None]).sum(1)).abs2())


def trellis_metric(trellis: Trellis, alphabets: Alphabets, words: jax.Array) -> jax.Array:
    """The same on the scale of `trellis`, whose first order serves for every path."""
    x = _points(alphabets, words, trellis.order[:, 0])
    error = trellis.z[:, 0] - (trellis.r[:, :, 0] * x[None]).sum(1)
    return trellis.offset[0] + total(error.abs2() - trellis.bias * x.abs2())


def _points(alphabets: Alphabets, words: jax.Array, streams: jax.Array) -> Planes:
    """The points `[Nt, P, T]` that `streams[Nt, 1, T or 1]` have in `words[W, P, T]`."""
    codes = alphabets.code(words[:, None], streams)
    return materialized(alphabets.grid(streams).decode(codes, alphabets.dtype))
