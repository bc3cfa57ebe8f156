"""Belief propagation in JAX: the definition that the CPU kernel follows.

Inside a tile, frames are the last axis, so every step moves whole rows of them.
"""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ldpc.code import Code
from ldpc.graph import padded_tables, tanner_graph
from ldpc.rules import min_sum, sum_product

# The tables' padding points to one extra variable, a zero so certain that no message moves it.
_CERTAIN = 1e30
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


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
    steps, abreast, width = _tiling(code, count)
    total = steps * abreast * width

    def tiled(x: jax.Array) -> list[jax.Array]:
        x = jnp.concatenate([x, jnp.repeat(x[-1:], total - count, axis=0)])
        return list(jnp.moveaxis(x.reshape(abreast, steps, width, *x.shape[1:]), 2, -1))

    def untiled(*parts: jax.Array) -> jax.Array:
        x = jnp.moveaxis(jnp.concatenate(parts), -1, 1)
        return x.reshape(total, *x.shape[2:])[:count]

    run = partial(_decode_tile, code, settings)
    if steps > 2:  # A gradient then holds the messages of one tile at a time.
        run = jax.checkpoint(run, prevent_cse=False)
    inputs = list(zip(tiled(llr), tiled(factor), tiled(offset), strict=True))
    return jax.tree.map(untiled, *lax.map(lambda tiles: [run(*tile) for tile in tiles], inputs))


def _tiling(code: Code, count: int) -> tuple[int, int, int]:
    """The number of steps, the tiles in each, and the frames in a tile."""
    cpu = jax.default_backend() == "cpu"
    checks = max((table.shape[2] for table in _tables(code)), default=1)
    widest = 32 * min(max(128 // checks, 1), 8) if cpu else 4096
    if count <= widest:
        return 1, 1, count
    # A tile that fits the cache is too small for XLA to spread over cores, but XLA does run
    # independent loops side by side. Each is compiled anew, which only a large batch repays.
    abreast = 2 if cpu and count >= 16 * widest else 1
    steps = -(-count // (abreast * widest))
    return steps, abreast, 8 * -(-count // (8 * abreast * steps))


def _decode_tile(
    code: Code, settings: Settings, llr: jax.Array, factor: jax.Array, offset: jax.Array
) -> Beliefs:
    """Decode [n, frames] LLRs."""
    graph, width = tanner_graph(code), llr.shape[1]
    prior = jnp.zeros((graph.matrix.shape[1] + 1, width), llr.dtype)
    prior = prior.at[graph.sent].add(llr, **_IN_BOUNDS).at[-1].set(_CERTAIN)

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
    return Beliefs(posterior[:-1], done if settings.early_stop else _solved(code, posterior), used)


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

    def layer(posterior: jax.Array, inputs: tuple) -> tuple[jax.Array, jax.Array]:
        variables, old = inputs
        source = posterior if settings.layered else start
        new = rule(source.at[variables].get(**_IN_BOUNDS) - old)
        return posterior.at[variables].add(new - old, **_IN_BOUNDS), new

    posterior, updated = start, []
    for inputs in zip(_tables(code), messages, strict=True):
        posterior, new = lax.scan(layer, posterior, inputs)
        updated.append(new)
    return posterior, updated


def _solved(code: Code, posterior: jax.Array) -> jax.Array:
    """Whether the decisions meet every check, and every information bit has one."""
    good = (posterior[: code.k] != 0).all(0)
    for table in _tables(code):
        ones = (posterior < 0).at[table].get(**_IN_BOUNDS)
        good &= ~lax.reduce(ones, False, lax.bitwise_xor, (1,)).any((0, 1))
    return good


@lru_cache(maxsize=64)
def _tables(code: Code) -> list[np.ndarray]:
    graph = tanner_graph(code)
    return padded_tables(graph.matrix, graph.layers)
