"""What a parity check tells each of its bits, given what the others told it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

RULES = ("sum-product", "min-sum", "normalized-min-sum", "offset-min-sum")

LIMIT = 2.0**15
"""The largest input or message. float32 still resolves 0.004 beside it."""
EXACT = 32.0
"""Sum-product is exact up to this magnitude, and grows like min-sum beyond it."""


def check_messages(
    incoming: jax.Array, sum_product: bool, factor: jax.Array, offset: jax.Array
) -> jax.Array:
    """Map the [degree, ...] LLRs that enter a check to those that leave it."""
    negative = incoming < 0
    size = jnp.where(negative, -incoming, incoming)
    least = _of_others(jnp.minimum, jnp.minimum(size, LIMIT), LIMIT)
    if sum_product:
        wrong = _of_others(_odd, 1 / (1 + jnp.exp(jnp.minimum(size, 2 * EXACT))), 0.0)
        wrong = jnp.maximum(wrong, float(np.exp(-EXACT)))
        size = jnp.log((1 - wrong) / wrong) + jnp.maximum(least - EXACT, 0)
    else:
        size = jnp.maximum(factor * least - offset, 0)
    flip = negative ^ lax.reduce(negative, False, lax.bitwise_xor, (0,))[None]
    return jnp.where(flip, -size, size)


def _odd(p: jax.Array, q: jax.Array) -> jax.Array:
    return p + q * (1 - 2 * p)


def _of_others(combine: Callable, values: jax.Array, neutral: float) -> jax.Array:
    def step(total: jax.Array, value: jax.Array) -> tuple[jax.Array, jax.Array]:
        return combine(total, value), total

    start = jnp.full_like(values[0], neutral)
    return combine(lax.scan(step, start, values)[1], lax.scan(step, start, values, reverse=True)[1])
