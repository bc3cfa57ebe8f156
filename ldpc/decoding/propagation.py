"""Belief propagation in JAX: the reference that the CPU kernels follow.

Inside a tile, frames are the last axis, so every step moves whole rows of them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ldpc.codes.circulants import circulants
from ldpc.codes.code import Code
from ldpc.codes.graph import tanner_graph
from ldpc.decoding import rules, shortcuts
from ldpc.decoding.fixed_point import Limits, accepted, quantized, saturated
from ldpc.decoding.indexed import Indexed
from ldpc.decoding.min_star import min_star
from ldpc.decoding.rotated import Rotated
from ldpc.decoding.rules import Edges
from ldpc.decoding.weights import layer_kinds
from ldpc.runtime import layout
from ldpc.runtime.fusion import materialized
from ldpc.runtime.staging import with_shortcut

_CODEWORDS = layout.Sizes(128, 128)
# Each is written out, and adds to the time of compiling. 5G NR has up to 316.
_MOST_CIRCULANTS = 320


class Settings(NamedTuple):
    """The static choices of one decoding."""

    iterations: int
    sum_product: bool
    """Whether the rule is sum-product, or in fixed point min-star, and not a min-sum."""
    layered: bool
    early_stop: bool
    damped: bool
    resumed: bool
    """Whether the input and the result are a posterior per variable and a message per edge."""
    limits: Limits | None = None
    """Those of fixed-point arithmetic, if it is used."""


class Beliefs(NamedTuple):
    """Where belief propagation stands: a posterior per variable, and two values per frame."""

    posterior: Any
    converged: jax.Array
    iterations: jax.Array


def propagate(code: Code, settings: Settings, llr: jax.Array, weights: jax.Array) -> Beliefs:
    """Decode [frames, n] finite LLRs, with a `weight_table` for each frame.

    In fixed point the factor turns LLRs into steps, and the offset and the posteriors are in steps.
    Min-star has its step and its `packed` table in place of the offset and the damping.
    """
    if settings.limits:
        most = settings.limits.posterior if settings.resumed else settings.limits.input
        llr, weights = quantized(llr * weights[:, 0, 0, :1], most), weights.at[..., 0].set(1)
    count, edges = len(llr), max(tanner_graph(code).matrix.nnz, code.n)
    # A gradient keeps a number per edge and iteration, and the messages are under way twice.
    most = layout.width(_CODEWORDS, llr.dtype.itemsize * edges * (settings.iterations + 4))
    steps = max(1, -(-count // most))
    width = count if steps == 1 else min(most, 32 * -(-count // (32 * steps)))

    def tiled(x: jax.Array) -> jax.Array:
        x = jnp.concatenate([x, jnp.repeat(x[-1:], steps * width - count, axis=0)])
        return jnp.moveaxis(x.reshape(steps, width, *x.shape[1:]), 1, -1)

    def untiled(x: jax.Array) -> jax.Array:
        return jnp.moveaxis(x, -1, 1).reshape(steps * width, *x.shape[1:-1])[:count]

    def run(tile: list[jax.Array]) -> Beliefs:
        return _decode_tile(code, settings, *tile)

    # With this checkpoint, a gradient holds the messages of one tile at a time.
    step = run if steps == 1 else jax.checkpoint(run, prevent_cse=False)
    return jax.tree.map(untiled, lax.map(step, [tiled(x) for x in (llr, weights)]))


def _decode_tile(code: Code, settings: Settings, llr: jax.Array, weights: jax.Array) -> Beliefs:
    """Decode [n, frames] LLRs."""
    graph = tanner_graph(code)
    rotate = layout.is_wide() and code.lifting > 1
    rotate = rotate and len(circulants(code).block) <= _MOST_CIRCULANTS
    edges: Any = Rotated(code) if rotate else Indexed(code)

    def advance(state: tuple, weights: jax.Array) -> tuple:
        (before, done, used), old = state
        own = weights[used.max() if len(weights) > 1 else 0]

        def update(layer: Any, *arguments: Edges) -> Edges:
            kind = jnp.asarray(layer_kinds(code)[1])[layer] if len(own) > 1 else 0
            return _update(settings, own[kind], *arguments)

        def unless_done(before: jax.Array, after: jax.Array) -> jax.Array:
            return jnp.where(lax.broadcast_to_rank(done, after.ndim), before, after)

        def keep(before: tuple, after: tuple) -> tuple:
            """Posteriors and messages, of which those of finished frames stand still."""
            still = settings.early_stop, settings.early_stop and settings.resumed
            pairs = zip(still, before, after, strict=True)
            return tuple(jax.tree.map(unless_done, a, b) if x else b for x, a, b in pairs)

        posterior, messages = edges.iterate(update, keep, settings.layered, before, old)
        if not settings.early_stop:
            return Beliefs(posterior, done, used + 1), messages
        used = jnp.where(done, used, used + 1)
        return Beliefs(posterior, edges.solved(posterior), used), messages

    def start(values: jax.Array) -> tuple:
        # Zeros made from the input vary over the axes of a `shard_map` as it does.
        done, used = (jnp.zeros_like(values[0], dtype) for dtype in (bool, jnp.int32))
        prior, heard = jnp.split(values, graph.matrix.shape[1:])
        posterior = edges.arrange(prior)
        messages = edges.arrange_messages(heard) if settings.resumed else edges.silence(posterior)
        return Beliefs(posterior, done, used), messages

    def result(state: tuple) -> tuple:
        return state if settings.resumed else (state[0], None)

    def to_the_limit(values: jax.Array, weights: jax.Array) -> tuple:
        def step(state: tuple, _: None) -> tuple[tuple, None]:
            return advance(state, weights), None

        return result(lax.scan(step, start(values), length=settings.iterations)[0])

    def until_done(values: jax.Array, weights: jax.Array) -> tuple:
        def unfinished(state: tuple) -> jax.Array:
            return (~state[0].converged & (state[0].iterations < settings.iterations)).any()

        return result(lax.while_loop(unfinished, lambda x: advance(x, weights), start(values)))

    # Finished frames stand still, so both loops give the same; only a scan can be reversed.
    stopping = jax.custom_jvp(until_done)
    stopping.defjvp(partial(jax.jvp, to_the_limit))
    loop = stopping if settings.early_stop else to_the_limit
    first = llr if settings.resumed else _recovered(code, settings, llr)
    (posterior, done, used), messages = loop(first, weights)
    done = done if settings.early_stop else edges.solved(posterior)
    found = edges.restore(posterior)
    if settings.resumed:
        found = jnp.concatenate([found, edges.restore_messages(messages, found)])
    return Beliefs(found, done, used)


def _recovered(code: Code, settings: Settings, llr: jax.Array) -> jax.Array:
    """The sum of what was received of each variable."""
    graph = tanner_graph(code)
    prior = jnp.zeros_like(llr, shape=(graph.matrix.shape[1], llr.shape[1]))
    prior = prior.at[graph.sent].add(llr, unique_indices=len(np.unique(graph.sent)) == code.n)
    return saturated(prior, settings.limits.posterior) if settings.limits else prior


def _update(settings: Settings, weights: jax.Array, posterior: Edges, old: Edges) -> Edges:
    """A layer's new messages, from the posteriors of its bits and its old messages."""
    factor, offset, damping = weights
    rule: Callable = rules.sum_product if settings.sum_product else rules.min_sum
    corrections = () if settings.sum_product else (factor, offset)
    if settings.sum_product and settings.limits:
        rule, corrections = partial(min_star, settings.limits), tuple(weights[1:])
        offset = jnp.zeros_like(offset)
    elif not isinstance(old, list):
        rule = with_shortcut(rule, getattr(shortcuts, rule.__name__))
    # All else is linear, so a gradient keeps just the rule's input: one number per edge.
    rule = jax.checkpoint(rule, prevent_cse=False)
    new = rule(jax.tree.map(jnp.subtract, posterior, old), *corrections)
    if settings.damped:
        new = jax.tree.map(
            lambda x, last: x + lax.broadcast_to_rank(damping, x.ndim) * (last - x), new, old
        )
    if settings.limits:
        new = jax.tree.map(partial(accepted, settings.limits, offset), posterior, old, new)
    # Otherwise XLA computes the rule once per use, and on one core for the write of `new`.
    return materialized(new)
