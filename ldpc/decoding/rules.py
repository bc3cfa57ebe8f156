"""What a parity check tells each of its bits. Axis 0 runs over the bits of a check."""

import math

import jax
import jax.numpy as jnp

from ldpc.decoding.leave_one_out import flip, least_of_others, odd_of_others

RULES = ("sum-product", "min-sum", "normalized-min-sum", "offset-min-sum")

EXACT = 32.0
"""Sum-product is exact up to this magnitude, and grows like min-sum beyond it."""


def sum_product(incoming: jax.Array) -> jax.Array:
    """The tanh rule, written for the probability that a sign is wrong.

    That probability keeps its precision where tanh would round to 1, at an LLR of about 17.
    """
    wrong = 1 / (1 + jnp.exp(jnp.minimum(_magnitude(incoming), 2 * EXACT)))
    size = _log_odds(jnp.maximum(odd_of_others(wrong), math.exp(-EXACT)))
    least = least_of_others(incoming)
    return flip(size + jnp.maximum(_magnitude(least) - EXACT, 0), least)


def min_sum(incoming: jax.Array, factor: jax.Array, offset: jax.Array) -> jax.Array:
    """The weakest of the other inputs, scaled by `factor` and then shrunk by `offset`."""
    least = least_of_others(incoming)
    size = factor * _magnitude(least) - offset
    return flip(jnp.where(size < 0, 0, size), least)


def _magnitude(x: jax.Array) -> jax.Array:
    """Unlike `abs`, it has the slope -1 at -0, which keeps derivatives right at an LLR of zero."""
    return flip(x, x)


@jax.custom_jvp
def _log_odds(p: jax.Array) -> jax.Array:
    """ln((1 - p) / p). In float32 a short series saves a sixth of the decoder's time on a CPU."""
    if p.dtype != jnp.float32:
        return jnp.log((1 - p) / p)
    # Scale p by the power of two that brings it nearest to 1 - p; the rest is 2 atanh(s).
    right, octave = 1 - p, 1 << 23
    octaves = (right.view(jnp.int32) - p.view(jnp.int32) + octave // 2) & -octave
    scaled = (p.view(jnp.int32) + octaves).view(jnp.float32)
    s = (right - scaled) / (right + scaled)
    rest = s * (2 + s * s * (2 / 3 + s * s * (2 / 5 + s * s * (2 / 7))))
    return rest + octaves.astype(jnp.float32) * (math.log(2) / octave)


_log_odds.defjvps(lambda change, _, p: change * (1 / (p * (p - 1))))
