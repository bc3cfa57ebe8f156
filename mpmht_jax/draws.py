"""The random draws of a frame, defined on Threefry words so that a key always means one thing."""

import math

import jax
import jax.numpy as jnp
from jax.extend.random import threefry_2x32


def _words(key: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """Both outputs `[count]` of Threefry-2x32 for the counters (0, 0), (0, 1), ..."""
    index = jnp.arange(count, dtype=jnp.uint32)
    words = threefry_2x32(jax.random.key_data(key), jnp.stack([0 * index, index]))
    return words[0], words[1]


def complex_normal(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Circular Gaussian values of variance 1, by the Box-Muller transform.

    The radius uses all 32 bits of its word, so the tail reaches 6.7 standard deviations.
    """
    first, second = _words(key, math.prod(shape))
    radius = jnp.sqrt(-jnp.log((first.astype(float) + 0.5) * 2.0**-32))
    angle = second.astype(jnp.int32).astype(float) * (math.pi * 2.0**-31)
    return jax.lax.complex(radius * jnp.cos(angle), radius * jnp.sin(angle)).reshape(shape)


def random_bits(key: jax.Array, count: int) -> jax.Array:
    """Fair bits `[count]` as uint8."""
    words = jnp.stack(_words(key, -(-count // 64)), axis=-1)
    bits = (words[..., None] >> jnp.arange(32, dtype=jnp.uint32)) & 1
    return bits.astype(jnp.uint8).reshape(-1)[:count]
