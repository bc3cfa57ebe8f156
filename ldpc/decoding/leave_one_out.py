"""For each input of a check, a summary of all the other inputs. Axis 0 runs over the inputs.

Each sums up the whole check and then takes an input's own share out again.
Their derivatives are written by hand, so that they hold at ties and at zeros too.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ldpc.runtime.fusion import stored

LIMIT = 2.0**15
"""The largest input or message. float32 still resolves 0.004 beside it."""


def flip(x: jax.Array, sign: jax.Array) -> jax.Array:
    """`x`, negated where `sign` has its sign bit set: an LLR of zero has a sign too."""
    return jnp.where(jnp.signbit(sign), -x, x)


@jax.custom_jvp
def least_of_others(llr: jax.Array) -> jax.Array:
    """The least magnitude among the others, at most LIMIT, with the product of their signs."""

    def include(state: tuple, x: jax.Array) -> tuple:
        signed, second = state
        low, high = _ordered(abs(signed), abs(x))
        return flip(low, signed * x), _ordered(second, high)[0]

    signed, second = _fold(include, (jnp.full_like(llr[0], LIMIT),) * 2, llr)
    least = abs(signed)[None]
    return flip(jnp.where(abs(llr) == least, second[None], least), signed[None] * llr)


@least_of_others.defjvp
def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    (llr,), (change,) = primals, tangents
    least = least_of_others(llr)
    # A mean over the others, in which the weakest input outweighs the runner-up and the rest have
    # no weight, picks the right input for every output.
    second = _fold(jnp.maximum, jnp.zeros_like(llr[0]), abs(least))[None]
    slight = jnp.finfo(llr.dtype).eps * (abs(llr) <= second).astype(llr.dtype)
    weight = jnp.where(abs(llr) <= abs(least), 1, slight)
    share = jnp.where(abs(least) < LIMIT, 1 / _sum_of_others(weight), 0)
    return least, flip(share, least) * _sum_of_others(flip(weight, llr) * change)


@jax.custom_jvp
def odd_of_others(p: jax.Array) -> jax.Array:
    """The probability that an odd number of the others happen, if each has p of at most 1/2."""

    def include(state: tuple, x: jax.Array) -> tuple:
        likeliest, rest = state
        low, high = _ordered(likeliest, x)
        return high, rest + low * (1 - 2 * rest)

    # The likeliest is kept apart, since taking it out again would cancel all precision.
    likeliest, rest = (x[None] for x in _fold(include, (jnp.zeros_like(p[0]),) * 2, p))
    without = likeliest + (1 - 2 * likeliest) * (rest - p) / _tanh(p)
    return _ordered(jnp.where(p >= likeliest, rest, without), jnp.full_like(p, 0.5))[0]


@odd_of_others.defjvp
def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    (p,), (change,) = primals, tangents
    tanh = _tanh(p)  # The result is (1 - the product of the others' tanh) / 2.
    slope = _fold(jnp.multiply, jnp.ones_like(p[0]), tanh)[None] / tanh
    return odd_of_others(p), slope * _sum_of_others(change / tanh)


def _tanh(p: jax.Array) -> jax.Array:
    """tanh(|LLR| / 2) from the probability of a wrong sign, raised from 0 to be divided by."""
    return 1 - 2 * p + float(jnp.finfo(p.dtype).eps / 4) * (p == 0.5).astype(p.dtype)


def _ordered(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Minimum and maximum at one instruction each: there is no NaN to pass on."""
    return jnp.where(a < b, a, b), jnp.where(a < b, b, a)


def _fold(include: Callable[[Any, jax.Array], Any], start: Any, values: jax.Array) -> Any:
    """A reduction written out, since XLA's own are not vectorised on the CPU."""
    return stored(lax.scan(lambda state, x: (include(state, x), None), start, values, unroll=20)[0])


def _sum_of_others(values: jax.Array) -> jax.Array:
    """The sum before each value plus the sum after it, so that nothing cancels."""
    zero = jnp.zeros_like(values[0])
    # The scan is faster, but JAX 0.8 cannot transpose one inside a checkpointed derivative rule.
    if jax.__version_info__ < (0, 10, 2):
        before = lax.cumsum(jnp.concatenate([zero[None], values[:-1]]))
        return before + lax.cumsum(jnp.concatenate([values[1:], zero[None]]), reverse=True)
    before, after = (
        lax.scan(lambda total, x: (total + x, total), zero, values, reverse=reverse)[1]
        for reverse in (False, True)
    )
    return before + after
