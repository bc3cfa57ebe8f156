"""Belief propagation in JAX: the definition that the CPU kernel follows."""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ldpc.code import Code
from ldpc.graph import padded_tables, tanner_graph
from ldpc.rules import check_messages

_TILE = 32
_CERTAIN = 1e30


class Settings(NamedTuple):
    """The static choices of one decoding."""

    iterations: int
    sum_product: bool
    layered: bool
    early_stop: bool


def propagate(
    code: Code, settings: Settings, prior: jax.Array, factor: jax.Array, offset: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """From [frames, variables] LLRs to posteriors, and [frames] convergence and iterations."""
    count = len(prior)
    tiles = max(1, -(-count // _TILE))
    width = -(-count // tiles)
    prior = jnp.pad(prior, ((0, tiles * width - count), (0, 1)), constant_values=_CERTAIN)
    prior = prior.reshape(tiles, width, prior.shape[1]).swapaxes(1, 2)
    posterior, converged, used = lax.map(lambda x: _tile(code, settings, x, factor, offset), prior)
    posterior = posterior.swapaxes(1, 2).reshape(-1, prior.shape[1])
    return posterior[:count, :-1], converged.ravel()[:count], used.ravel()[:count]


def _tile(
    code: Code, settings: Settings, prior: jax.Array, factor: jax.Array, offset: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    tables, width = _tables(code), prior.shape[1]

    def iterate(start: jax.Array, messages: list[jax.Array]) -> tuple[jax.Array, list[jax.Array]]:
        def layer(posterior: jax.Array, inputs: tuple) -> tuple[jax.Array, jax.Array]:
            variables, old = inputs
            incoming = (posterior if settings.layered else start)[variables] - old
            new = check_messages(incoming, settings.sum_product, factor, offset)
            return posterior.at[variables].add(new - old), new

        posterior, updated = start, []
        for inputs in zip(tables, messages, strict=True):
            posterior, new = lax.scan(layer, posterior, inputs)
            updated.append(new)
        return posterior, updated

    def solved(posterior: jax.Array) -> jax.Array:
        good = (posterior[: code.k] != 0).all(0)
        for table in tables:
            good &= ~lax.reduce((posterior < 0)[table], False, lax.bitwise_xor, (1,)).any((0, 1))
        return good

    messages = [jnp.zeros((*table.shape, width), prior.dtype) for table in tables]
    if not settings.early_stop:
        step = jax.checkpoint(lambda state, _: (iterate(*state), None), prevent_cse=False)
        (posterior, _), _ = lax.scan(step, (prior, messages), length=settings.iterations)
        return posterior, solved(posterior), jnp.full(width, settings.iterations, jnp.int32)

    def unfinished(state: tuple) -> jax.Array:
        *_, done, used = state
        return (~done & (used < settings.iterations)).any()

    def advance(state: tuple) -> tuple:
        before, messages, done, used = state
        posterior, messages = iterate(before, messages)
        posterior = jnp.where(done[None], before, posterior)
        return posterior, messages, solved(posterior), used + (~done).astype(jnp.int32)

    state = (prior, messages, jnp.zeros(width, bool), jnp.zeros(width, jnp.int32))
    posterior, _, done, used = lax.while_loop(unfinished, advance, state)
    return posterior, done, used


@lru_cache(maxsize=64)
def _tables(code: Code) -> list[np.ndarray]:
    graph = tanner_graph(code)
    return padded_tables(graph.matrix, graph.layers)
