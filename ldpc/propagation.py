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


class Beliefs(NamedTuple):
    """Where belief propagation ended."""

    posterior: jax.Array
    """[frames, variables]"""
    converged: jax.Array
    iterations: jax.Array


def propagate(
    code: Code, settings: Settings, llr: jax.Array, factor: jax.Array, offset: jax.Array
) -> Beliefs:
    """Decode [frames, n] finite LLRs, with a min-sum factor and offset for each frame."""
    count = len(llr)
    tiles = max(1, -(-count // _TILE))
    width = -(-count // tiles)

    def tiled(x: jax.Array) -> jax.Array:
        x = jnp.pad(
            x,
            [(0, tiles * width - count)] + [(0, 0)] * (x.ndim - 1),
            "edge" if count else "constant",
        )
        return jnp.moveaxis(x.reshape(tiles, width, *x.shape[1:]), 1, -1)

    def untiled(x: jax.Array) -> jax.Array:
        return jnp.moveaxis(x, -1, 1).reshape(tiles * width, *x.shape[1:-1])[:count]

    inputs = (tiled(llr), tiled(factor), tiled(offset))
    return jax.tree.map(untiled, lax.map(lambda tile: _tile(code, settings, *tile), inputs))


def _tile(
    code: Code, settings: Settings, llr: jax.Array, factor: jax.Array, offset: jax.Array
) -> Beliefs:
    graph = tanner_graph(code)
    prior = jnp.zeros((graph.matrix.shape[1] + 1, llr.shape[1]), llr.dtype)
    prior = prior.at[graph.sent].add(llr).at[-1].set(_CERTAIN)
    tables, width = _tables(code), prior.shape[1]

    def iterate(start: jax.Array, messages: list[jax.Array]) -> tuple[jax.Array, list[jax.Array]]:
        def layer(posterior: jax.Array, inputs: tuple) -> tuple[jax.Array, jax.Array]:
            variables, old = inputs
            incoming = (posterior if settings.layered else start)[variables] - old
            new = check_messages(
                incoming, settings.sum_product, factor[None, None], offset[None, None]
            )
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
        used = jnp.full(width, settings.iterations, jnp.int32)
        return Beliefs(posterior[:-1], solved(posterior), used)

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
    return Beliefs(posterior[:-1], done, used)


@lru_cache(maxsize=64)
def _tables(code: Code) -> list[np.ndarray]:
    graph = tanner_graph(code)
    return padded_tables(graph.matrix, graph.layers)
