"""What a parity check tells each of its bits, given what the others told it.

Axis 0 runs over the bits of a check. Signs are read from the sign bit, so that an LLR of zero has
one too, and derivatives there come out right.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

RULES = ("sum-product", "min-sum", "normalized-min-sum", "offset-min-sum")

LIMIT = 2.0**15
"""The largest input or message. float32 still resolves 0.004 beside it."""
EXACT = 32.0
"""Sum-product is exact up to this magnitude, and grows like min-sum beyond it."""

_Combine = Callable[[jax.Array, jax.Array], jax.Array]


def sum_product(incoming: jax.Array) -> jax.Array:
    """The tanh rule, written for the probability that a sign is wrong.

    That probability keeps its precision where tanh would round to 1, at an LLR of about 17.
    """
    wrong = 1 / (1 + jnp.exp(jnp.minimum(_magnitude(incoming), 2 * EXACT)))
    wrong = jnp.maximum(_odd_of_others(wrong), math.exp(-EXACT))
    least = _least_of_others(incoming)
    excess = jnp.maximum(_magnitude(least) - EXACT, 0)
    return _flip(jnp.log((1 - wrong) / wrong) + excess, least)


def min_sum(incoming: jax.Array, factor: jax.Array, offset: jax.Array) -> jax.Array:
    """The weakest of the other inputs, scaled by `factor` and then shrunk by `offset`."""
    least = _least_of_others(incoming)
    size = factor * _magnitude(least) - offset
    return _flip(jnp.where(size < 0, 0, size), least)


def _flip(x: jax.Array, sign: jax.Array) -> jax.Array:
    return jnp.where(jnp.signbit(sign), -x, x)


def _magnitude(x: jax.Array) -> jax.Array:
    return _flip(x, x)


def _of_others(combine: _Combine, values: jax.Array, neutral: float) -> jax.Array:
    """Combine all values but one's own: those before it, with those after it."""

    def step(total: jax.Array, value: jax.Array) -> tuple[jax.Array, jax.Array]:
        return combine(total, value), total

    start = jnp.full_like(values[0], neutral)
    return combine(lax.scan(step, start, values)[1], lax.scan(step, start, values, reverse=True)[1])


def _of_all(combine: _Combine, values: jax.Array) -> jax.Array:
    """A reduction as a loop, which XLA vectorises on the CPU."""
    return lax.scan(lambda total, value: (combine(total, value), None), values[0], values[1:])[0]


# The two derivatives below take half the time of differentiating the loops.


@jax.custom_jvp
def _odd_of_others(wrong: jax.Array) -> jax.Array:
    """The probability that an odd number of the others are wrong: (1 - prod(1 - 2p)) / 2."""
    return _of_others(lambda p, q: p + q * (1 - 2 * p), wrong, 0.0)


@_odd_of_others.defjvp
def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    (wrong,), (change,) = primals, tangents
    # The floor lets a factor of zero be divided out of the product again.
    tanh = jnp.maximum(1 - 2 * wrong, jnp.finfo(wrong.dtype).eps / 4)
    slope = _of_all(jnp.multiply, tanh) / tanh
    return _odd_of_others(wrong), slope * _of_others(jnp.add, change / tanh, 0.0)


@jax.custom_jvp
def _least_of_others(llr: jax.Array) -> jax.Array:
    """The least magnitude among the others, at most LIMIT, with the product of their signs."""
    return _of_others(lambda a, b: _flip(jnp.minimum(abs(a), abs(b)), a * b), llr, LIMIT)


@_least_of_others.defjvp
def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    (llr,), (change,) = primals, tangents
    least = _least_of_others(llr)
    # A mean over the others, in which the weakest input outweighs the runner-up and the rest have
    # no weight, picks the right input for every output.
    runner_up = abs(llr) <= _of_all(jnp.maximum, abs(least))
    weight = jnp.where(
        abs(llr) <= abs(least), 1, jnp.finfo(llr.dtype).eps * runner_up.astype(llr.dtype)
    )
    share = jnp.where(abs(least) < LIMIT, 1 / _of_others(jnp.add, weight, 0.0), 0)
    return least, _flip(share, least) * _of_others(jnp.add, _flip(weight, llr) * change, 0.0)
