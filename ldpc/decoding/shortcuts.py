"""The rules again, as XLA runs them fastest on a CPU. Axis 0 runs over the bits of a check.

Each sums up the whole check and then takes an input's own share out again. That is right in value
alone, so they are never differentiated.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ldpc.decoding.rules import EXACT, LIMIT, corrected, either
from ldpc.runtime.fusion import materialized


def sum_product(incoming: jax.Array) -> jax.Array:
    """As `rules.sum_product`."""
    wrong = 1 / (1 + jnp.exp(jnp.minimum(abs(incoming), 2 * EXACT)))
    size = _log_odds(jnp.maximum(_odd_of_others(wrong), math.exp(-EXACT)))
    least = _least_of_others(incoming)
    return _flip(size + jnp.maximum(abs(least) - EXACT, 0), least)


def min_sum(incoming: jax.Array, factor: jax.Array, offset: jax.Array) -> jax.Array:
    """As `rules.min_sum`."""
    least = _least_of_others(incoming)
    return _flip(corrected(abs(least), factor, offset), least)


def _flip(x: jax.Array, sign: jax.Array) -> jax.Array:
    return jnp.where(jnp.signbit(sign), -x, x)


def _least_of_others(llr: jax.Array) -> jax.Array:
    """The least magnitude among the others, at most LIMIT, with the product of their signs."""

    def include(state: tuple, x: jax.Array) -> tuple:
        signed, second = state
        low, high = _ordered(abs(signed), abs(x))
        return _flip(low, signed * x), _ordered(second, high)[0]

    signed, second = _fold(include, (jnp.full_like(llr[0], LIMIT),) * 2, llr)
    least = abs(signed)[None]
    return _flip(jnp.where(abs(llr) == least, second[None], least), signed[None] * llr)


def _odd_of_others(p: jax.Array) -> jax.Array:
    """The probability that an odd number of the others happen, if each has p of at most 1/2."""

    def include(state: tuple, x: jax.Array) -> tuple:
        likeliest, rest = state
        low, high = _ordered(likeliest, x)
        return high, either(rest, low)

    # The likeliest is kept apart, since taking it out again would cancel all precision.
    likeliest, rest = (x[None] for x in _fold(include, (jnp.zeros_like(p[0]),) * 2, p))
    tanh = 1 - 2 * p + float(jnp.finfo(p.dtype).eps / 4) * (p == 0.5).astype(p.dtype)
    without = likeliest + (1 - 2 * likeliest) * (rest - p) / tanh
    return _ordered(jnp.where(p >= likeliest, rest, without), jnp.full_like(p, 0.5))[0]


def _log_odds(p: jax.Array) -> jax.Array:
    """ln((1 - p) / p). In float32 a short series saves a sixth of the decoder's time."""
    if p.dtype != jnp.float32:
        return jnp.log((1 - p) / p)
    # Scale p by the power of two that brings it nearest to 1 - p; the rest is 2 atanh(s).
    right, octave = 1 - p, 1 << 23
    octaves = (right.view(jnp.int32) - p.view(jnp.int32) + octave // 2) & -octave
    scaled = (p.view(jnp.int32) + octaves).view(jnp.float32)
    s = (right - scaled) / (right + scaled)
    rest = s * (2 + s * s * (2 / 3 + s * s * (2 / 5 + s * s * (2 / 7))))
    return rest + octaves.astype(jnp.float32) * (math.log(2) / octave)


def _ordered(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Minimum and maximum at one instruction each: there is no NaN to pass on."""
    return jnp.where(a < b, a, b), jnp.where(a < b, b, a)


def _fold(include: Callable[[Any, jax.Array], Any], start: Any, values: jax.Array) -> Any:
    """A reduction written out, since XLA's own are not vectorised on the CPU."""
    return materialized(
        lax.scan(lambda state, x: (include(state, x), None), start, values, unroll=20)[0]
    )
