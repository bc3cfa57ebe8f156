"""Lenstra-Lenstra-Lovász reduction over the Gaussian integers, for many bases at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.sharding import varying
from mpmht_jax.signals.loops import short_scan
from mpmht_jax.signals.planes import Planes

# Slightly over a half, so that rounding error cannot undo a step for ever.
SIZE_BOUND = 0.51


class _State(NamedTuple):
    """The triangular factor stacked on the transform, and the rounds run.

    Each basis also has the rounds that it needed, and how many of the last changed nothing.
    """

    stacked: Planes
    rounds: jax.Array
    needed: jax.Array
    quiet: jax.Array


def lll(r: Planes, delta: float) -> tuple[Planes, jax.Array]:
    """The unimodular `u[n, n, T]` for which `r u` is LLL-reduced, and the rounds `[T]` it took.

    A round swaps every second pair of neighbours that fails Lovász's test with `delta`, so all
    bases take the same steps. A reduced basis is left exactly as it is while others finish. A real
    `r` gives a real `u`.

    Args:
        r: Upper triangular `[n, n, T]`, with a positive diagonal.
        delta: From 0.6 to below 1; larger gives shorter vectors in more rounds.
    """
    r, delta = jax.lax.stop_gradient((r, delta))
    n = r.shape[0]
    index = np.arange(n)
    partners = np.stack([index ^ 1, ((index + 1) ^ 1) - 1]).clip(0, n - 1)
    identity = Planes.split(jnp.broadcast_to(jnp.eye(n, dtype=r.re.dtype)[..., None], r.shape))

    def run_round(state: _State) -> _State:
        stacked, shortened = _size_reduce(state.stacked)
        stacked, swapped = _swap(stacked, jnp.asarray(partners)[state.rounds % 2], delta)
        needed = state.needed + (state.quiet < 2).astype(jnp.int32)
        quiet = jnp.where(shortened | swapped, 0, state.quiet + 1)
        return _State(stacked, state.rounds + 1, needed, quiet)

    def unfinished(state: _State) -> jax.Array:
        # The limit only guards against a cycle; `u` is unimodular after any round.
        return (state.quiet < 2).any() & (state.rounds < 100 * n**2)

    none = jnp.zeros(r.shape[2:], jnp.int32)
    start = _State(Planes.concatenate([r, identity]), jnp.int32(0), none, none)
    end = jax.lax.while_loop(unfinished, run_round, varying(start))
    return end.stacked[n:], end.needed


def _size_reduce(stacked: Planes) -> tuple[Planes, jax.Array]:
    """Subtract from each column the nearest whole multiples of those before it."""
    n = stacked.shape[1]

    def multiples(stacked: Planes, j: jax.Array | int) -> tuple[Planes, Planes]:
        later = (jnp.arange(n) > j)[:, None]
        ratio = stacked[j] / stacked.re[j, j][None]
        whole = ratio.map(lambda x: jnp.where(later & (abs(x) > SIZE_BOUND), jnp.round(x), 0))
        return stacked[:, j], whole

    # XLA runs the update far faster when its two factors were stored by the step before.
    def step(carry: tuple, j: jax.Array) -> tuple[tuple, jax.Array]:
        stacked, column, whole = carry
        stacked = stacked - column[:, None] * whole[None]
        return (stacked, *multiples(stacked, jnp.maximum(j - 1, 0))), (whole.abs2() > 0).any(0)

    start = (stacked, *multiples(stacked, max(n - 2, 0)))
    (stacked, _, _), changed = short_scan(step, start, jnp.arange(n - 1), reverse=True)
    return stacked, changed.any(0)


def _swap(stacked: Planes, partner: jax.Array, delta: float) -> tuple[Planes, jax.Array]:
    """Swap each column with its `partner` where that shortens the first, and rotate to match."""
    n = stacked.shape[1]
    index = jnp.arange(n)
    first, second = jnp.minimum(index, partner), jnp.maximum(index, partner)
    above, below = stacked[first, second], stacked.re[second, second]
    energy = above.abs2() + below**2
    swap = (first != second)[:, None] & (delta * stacked.re[first, first] ** 2 > energy)
    stacked = Planes.where(swap[None], stacked[:, partner], stacked)

    length = jnp.sqrt(energy)
    own = Planes(jnp.where((index == first)[:, None], above.re, -above.re), -above.im) / length
    r = stacked[:n]
    rotated = r * own[:, None] + r[partner] * (below / length)[:, None]
    r = Planes.where(swap[:, None], rotated, r)
    upper = (index[:, None] - index[None])[..., None]
    r = Planes(jnp.where(upper <= 0, r.re, 0), jnp.where(upper < 0, r.im, 0))
    return Planes.concatenate([r, stacked[n:]]), swap.any(0)
