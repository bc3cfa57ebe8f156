"""Belief propagation in JAX: the definition that the CPU kernel follows.

Inside a tile, frames are the last axis, so every step moves whole rows of them.
"""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ldpc.codes.code import Code
from ldpc.codes.graph import padded_tables, tanner_graph
from ldpc.decoding.rules import min_sum, sum_product
from ldpc.runtime.fusion import stored

# Frames per tile. On a CPU: enough for XLA to share each step among cores, and few for the cache.
_CPU_TILE, _DEVICE_TILE = 128, 4096
# The tables are padded with extra variables, zeros so certain that no message moves them.
_CERTAIN = 1e30
# Without these promises XLA checks every index and adds atomically.
_DISTINCT: dict[str, Any] = {
    "mode": "promise_in_bounds",
    "wrap_negative_indices": False,
    "unique_indices": True,
}


class Settings(NamedTuple):
    """The static choices of one decoding."""

    iterations: int
    sum_product: bool
    layered: bool
    early_stop: bool


class Beliefs(NamedTuple):
    """Where belief propagation stands: a posterior per variable, and two values per frame."""

    posterior: jax.Array
    converged: jax.Array
    iterations: jax.Array


def propagate(
    code: Code, settings: Settings, llr: jax.Array, factor: jax.Array, offset: jax.Array
) -> Beliefs:
    """Decode [frames, n] finite LLRs, with a min-sum factor and offset for each frame."""
    count = len(llr)
    steps = max(1, -(-count // (_CPU_TILE if jax.default_backend() == "cpu" else _DEVICE_TILE)))
    width = count if steps == 1 else 32 * -(-count // (32 * steps))

    def tiled(x: jax.Array) -> jax.Array:
        x = jnp.concatenate([x, jnp.repeat(x[-1:], steps * width - count, axis=0)])
        return jnp.moveaxis(x.reshape(steps, width, *x.shape[1:]), 1, -1)

    def untiled(x: jax.Array) -> jax.Array:
        return jnp.moveaxis(x, -1, 1).reshape(steps * width, *x.shape[1:-1])[:count]

    def run(tile: list[jax.Array]) -> Beliefs:
        return _decode_tile(code, settings, *tile)

    # With this checkpoint, a gradient holds the messages of one tile at a time.
    step = run if steps == 1 else jax.checkpoint(run, prevent_cse=False)
    return jax.tree.map(untiled, lax.map(step, [tiled(x) for x in (llr, factor, offset)]))


def _decode_tile(
    code: Code, settings: Settings, llr: jax.Array, factor: jax.Array, offset: jax.Array
) -> Beliefs:
    """Decode [n, frames] LLRs."""
    graph, width = tanner_graph(code), llr.shape[1]
    variables = graph.matrix.shape[1]
    extra = max([table.max() + 1 - variables for table in _tables(code)] + [0])
    once = len(np.unique(graph.sent)) == code.n
    prior = jnp.zeros((variables, width), llr.dtype).at[graph.sent].add(llr, unique_indices=once)
    prior = jnp.pad(prior, ((0, extra), (0, 0)), constant_values=_CERTAIN)

    def advance(state: tuple, corrections: tuple) -> tuple:
        (before, done, used), messages = state
        posterior, messages = _iterate(code, settings, before, messages, *corrections)
        if settings.early_stop:
            posterior = jnp.where(done[None], before, posterior)
            return Beliefs(
                posterior, _solved(code, posterior), jnp.where(done, used, used + 1)
            ), messages
        return Beliefs(posterior, done, used + 1), messages

    def start(prior: jax.Array) -> tuple:
        messages = [jnp.zeros((*table.shape, width), prior.dtype) for table in _tables(code)]
        return Beliefs(prior, jnp.zeros(width, bool), jnp.zeros(width, jnp.int32)), messages

    def to_the_limit(prior: jax.Array, corrections: tuple) -> Beliefs:
        def step(state: tuple, _: None) -> tuple[tuple, None]:
            return advance(state, corrections), None

        return lax.scan(step, start(prior), length=settings.iterations)[0][0]

    @jax.custom_jvp
    def until_done(prior: jax.Array, corrections: tuple) -> Beliefs:
        def unfinished(state: tuple) -> jax.Array:
            return (~state[0].converged & (state[0].iterations < settings.iterations)).any()

        return lax.while_loop(unfinished, lambda x: advance(x, corrections), start(prior))[0]

    # Finished frames stand still, so both loops give the same; only a scan can be reversed.
    until_done.defjvp(partial(jax.jvp, to_the_limit))
    loop = until_done if settings.early_stop else to_the_limit
    posterior, done, used = loop(prior, (factor[None, None], offset[None, None]))
    return Beliefs(
        posterior[:variables], done if settings.early_stop else _solved(code, posterior), used
    )


def _iterate(
    code: Code,
    settings: Settings,
    start: jax.Array,
    messages: list[jax.Array],
    factor: jax.Array,
    offset: jax.Array,
) -> tuple[jax.Array, list[jax.Array]]:
    """Update every check once. Flooding differs only in reading the posteriors of the start."""
    rule = sum_product if settings.sum_product else partial(min_sum, factor=factor, offset=offset)
    # All else is linear, so a gradient keeps just the rule's input: one number per edge.
    rule = jax.checkpoint(rule, prevent_cse=False)

    def layer(state: tuple, inputs: tuple) -> tuple[tuple, None]:
        (posterior, sent), (index, variables) = state, inputs
        source, old = posterior if settings.layered else start, sent[index]
        # Otherwise XLA computes the rule once per use, and on one core for the write to `sent`.
        new = stored(rule(source.at[variables].get(**_DISTINCT) - old))
        # With the last read of `sent` done before that write, XLA updates it in place.
        new, change = stored((new, new - old))
        posterior = posterior.at[variables].add(change, **_DISTINCT)
        return (posterior, lax.dynamic_update_index_in_dim(sent, new, index, 0)), None

    posterior, updated = start, []
    for table, sent in zip(_tables(code), messages, strict=True):
        (posterior, sent), _ = lax.scan(layer, (posterior, sent), (jnp.arange(len(table)), table))
        updated.append(sent)
    return posterior, updated


def _solved(code: Code, posterior: jax.Array) -> jax.Array:
    """Whether the decisions meet every check, and every information bit has one."""
    good = (posterior[: code.k] != 0).all(0)
    for table in _tables(code):
        ones = (posterior < 0)[table]
        good &= ~lax.reduce(ones, False, lax.bitwise_xor, (1,)).any((0, 1))
    return good


@lru_cache(maxsize=64)
def _tables(code: Code) -> list[np.ndarray]:
    """[layers, degree, checks] tables of variables, none of which recurs within a layer."""
    graph = tanner_graph(code)
    tables = padded_tables(graph.matrix, graph.layers)
    for layer in (layer for table in tables for layer in table):
        padding = layer == graph.matrix.shape[1]
        layer[padding] += np.arange(padding.sum(), dtype=np.int32)
    return tables
