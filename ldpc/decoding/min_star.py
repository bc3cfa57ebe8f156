"""The check rule of "fixed-min-star": sum-product in whole steps, with a table of 16 entries.

A check keeps its least magnitude, and the box-plus of all the others. The weakest bit is told that,
and every other bit the box-plus of both. So a check costs one box-plus per bit, and not three.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ldpc.decoding.fixed_point import Limits, saturated
from ldpc.decoding.rules import Edges, signed

LAST = 15
"""The table's last index. One byte shuffle looks up that many."""


def correction_table(step: jax.Array, limits: Limits) -> jax.Array:
    """[16] int32: ln(1 + exp(-x)) in steps, at x = 0 to 15 steps, bent down to end at 0.

    It ends early in a narrow format, so that a saturated input changes no box-plus.
    """
    x = np.arange(LAST + 1, dtype=np.float32)
    left = np.maximum(min(LAST, limits.posterior - limits.message) - x, 0)
    step = lax.stop_gradient(jnp.asarray(step, jnp.float32))
    return jnp.minimum(jnp.round(jnp.log1p(jnp.exp(-x * step)) / step), left).astype(jnp.int32)


def packed(table: jax.Array) -> jax.Array:
    """The table as one number, whose bit i says that it falls after entry i. It falls by ones."""
    return ((table[:-1] - table[1:]) << np.arange(LAST, dtype=np.int32)).sum()


def min_star(limits: Limits, incoming: Edges, step: jax.Array, falls: jax.Array) -> Edges:
    """The messages of a check, in steps. Each frame has a `step` and a `packed` table."""

    def include(state: tuple, x: jax.Array) -> tuple:
        least, rest = state
        lower = x < least
        return jnp.where(lower, x, least), join(rest, jnp.where(lower, least, x))

    def join(a: jax.Array, b: jax.Array) -> jax.Array:
        return _box_plus(a, b, *(lax.broadcast_to_rank(x, a.ndim) for x in (step, falls)))

    def sizes(magnitudes: Edges) -> Edges:
        magnitudes = jax.tree.map(lambda x: saturated(x, limits.posterior), magnitudes)
        start = tuple(jnp.full_like(magnitudes[0], x) for x in (limits.posterior, limits.message))
        if isinstance(magnitudes, list):
            least, rest = functools.reduce(include, magnitudes, start)
        else:
            found = lax.scan(lambda state, x: (include(state, x), None), start, magnitudes)[0]
            least, rest = (x[None] for x in found)
        # `rest` holds each other bit's own input too. One step makes up for some of that.
        whole = join(rest + 1, least)
        return jax.tree.map(lambda x: jnp.where(x == least, rest, whole), magnitudes)

    return signed(sizes, incoming)


@jax.custom_jvp
def _box_plus(a: jax.Array, b: jax.Array, step: jax.Array, falls: jax.Array) -> jax.Array:
    """The box-plus of two magnitudes. Its derivative is that of the exact one."""

    def entry(x: jax.Array) -> jax.Array:
        later = falls.astype(jnp.int32) >> jnp.minimum(x, LAST).astype(jnp.int32)
        return lax.population_count(later).astype(x.dtype)

    return jnp.minimum(a, b) - entry(abs(a - b)) + entry(a + b)


@_box_plus.defjvp
def _box_plus_jvp(inputs: tuple, changes: tuple) -> tuple[jax.Array, jax.Array]:
    def exact(a: jax.Array, b: jax.Array, step: jax.Array) -> jax.Array:
        # A broken frame's step has been replaced by 0.
        step = jnp.where(step > 0, step, 1)
        return (jax.nn.softplus(-(a + b) * step) - jnp.logaddexp(-a * step, -b * step)) / step

    return _box_plus(*inputs), jax.jvp(exact, inputs[:3], changes[:3])[1]
