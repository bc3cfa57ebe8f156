"""What a parity check tells each of its bits.

A rule joins the inputs before each one with those after it. That neither divides nor cancels, so
derivatives of every order hold at ties and at zeros too.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

EXACT = 32.0
"""Sum-product is exact up to this magnitude, and grows like min-sum beyond it."""
LIMIT = 2.0**15
"""The largest input or message. float32 still resolves 0.004 beside it."""
CERTAIN = 1e30
"""Pads a check: a zero so certain that no message moves it."""

Edges = Any
"""A value for each bit of a check: a list of arrays, or an array with them along axis 0."""


def sum_product(incoming: Edges) -> Edges:
    """The tanh rule, written for the probability that a sign is wrong.

    That probability keeps its precision where tanh would round to 1, at an LLR of about 17.
    """

    def size(odd: jax.Array, least: jax.Array) -> jax.Array:
        odd = jnp.maximum(odd, math.exp(-EXACT))
        # The second derivative of their ratio would overflow.
        return jnp.log(1 - odd) - jnp.log(odd) + jnp.where(least > EXACT, least - EXACT, 0)

    def sizes(magnitudes: Edges) -> Edges:
        wrong = jax.tree.map(lambda x: jax.nn.sigmoid(-x), magnitudes)
        return jax.tree.map(size, _of_others(either, 0, wrong), _least_of_others(magnitudes))

    return signed(sizes, incoming)


def min_sum(incoming: Edges, factor: jax.Array, offset: jax.Array) -> Edges:
    """The weakest of the other inputs, scaled by `factor` and then shrunk by `offset`."""
    size = functools.partial(corrected, factor=factor, offset=offset)
    return signed(lambda x: jax.tree.map(size, _least_of_others(x)), incoming)


def corrected(least: jax.Array, factor: jax.Array, offset: jax.Array) -> jax.Array:
    """max(factor * least - offset, 0), with a factor and an offset for each frame."""
    factor, offset = (lax.broadcast_to_rank(x, least.ndim) for x in (factor, offset))
    size = factor * least - offset
    return jnp.where(size < 0, 0, size)


def either(p: jax.Array, q: jax.Array) -> jax.Array:
    """The probability that exactly one of two independent events happens."""
    return p + q * (1 - 2 * p)


def signed(sizes: Callable[[Edges], Edges], incoming: Edges) -> Edges:
    """Apply `sizes` to the magnitudes, and give each result the product of the others' signs."""

    def negated(x: jax.Array, negative: jax.Array) -> jax.Array:
        return jnp.where(negative, -x, x)

    # An LLR of zero has a sign too. Unlike `abs`, this has the derivative -1 at -0.
    negative = jax.tree.map(jnp.signbit, incoming)
    size = sizes(jax.tree.map(negated, incoming, negative))
    if isinstance(negative, list):
        odd = functools.reduce(jnp.logical_xor, negative)
    else:
        odd = lax.reduce(negative, False, lax.bitwise_xor, (0,))[None]
    return jax.tree.map(lambda x, own: negated(x, odd ^ own), size, negative)


def _least_of_others(magnitudes: Edges) -> Edges:
    """At most LIMIT. Of equally weak inputs, the first takes the derivative."""
    return _of_others(lambda a, b: jnp.where(b < a, b, a), LIMIT, magnitudes)


def _of_others(join: Callable, neutral: float, values: Edges) -> Edges:
    """For each value, all the others joined in their order."""
    start = jnp.full_like(values[0], neutral)
    if isinstance(values, list):
        before = itertools.accumulate(values[:-1], join, initial=start)
        after = list(itertools.accumulate(values[:0:-1], lambda rest, x: join(x, rest)))
        return [join(x, after.pop()) if after else x for x in before]
    earlier = lax.scan(lambda rest, x: (join(rest, x), rest), start, values)[1]
    later = lax.scan(lambda rest, x: (join(x, rest), rest), start, values, reverse=True)[1]
    return join(earlier, later)
