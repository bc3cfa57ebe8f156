"""The random draws of a frame, defined on Threefry words so that a key always means one thing."""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.runtime.backend import dispatch
from ldpc.runtime.kernels.library import call_kernel
from ldpc.runtime.programs import compiled


@compiled
def complex_normal(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Circular Gaussian values of variance 1, by the Box-Muller transform.

    The radius uses all 32 bits of its word, so the tail reaches 6.7 standard deviations.
    """
    count, single = math.prod(shape), jnp.result_type(complex) == jnp.complex64

    def kernel(keys: jax.Array) -> jax.Array:
        rows = jax.ShapeDtypeStruct((len(keys), count), jnp.complex64)
        return call_kernel("complex_normal", [rows], keys)[0]

    reference = jax.vmap(partial(_box_muller, count=count))
    return dispatch(reference, kernel if single else None, _key_words(key)[None]).reshape(shape)


@compiled
def random_bits(key: jax.Array, count: int) -> jax.Array:
    """Fair bits `[count]` as uint8."""
    words = jnp.stack(_words(_key_words(key), -(-count // 64)), axis=-1)
    bits = (words[..., None] >> jnp.arange(32, dtype=jnp.uint32)[None, None]) & 1
    return bits.astype(jnp.uint8).reshape(-1)[:count]


def fold_in(key: jax.Array, number: ArrayLike) -> jax.Array:
    """`jax.random.fold_in` of Threefry, whatever JAX's default generator."""
    words = _threefry(_key_words(key), jnp.asarray(number, jnp.uint32))
    return jax.random.wrap_key_data(words, impl="threefry2x32")


# The next three give what `jax.random` does by default. Its own results depend on a JAX setting.
def split_key(key: jax.Array, count: int = 2) -> list[jax.Array]:
    """Independent keys."""
    return [fold_in(key, index) for index in range(count)]


def uniforms(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Uniform values in [0, 1). Float64 only adds digits, so a frame is the same in both."""
    first, second = _words(jax.random.key_data(key), math.prod(shape))
    word, more = (first ^ second).reshape(shape), (second >> 12).reshape(shape)
    if jnp.result_type(float) == jnp.float64:
        return word.astype(float) * 2.0**-32 + more.astype(float) * 2.0**-52
    return (word >> 9).astype(float) * 2.0**-23


def integers(key: jax.Array, count: int, limits: int | Sequence[int]) -> jax.Array:
    """Uniform int32 values `[count]` from 0 to below `limits`: one for all, or one for each."""
    span = np.broadcast_to(np.array(limits, np.uint32), count)
    high, low = (jnp.bitwise_xor(*_words(jax.random.key_data(k), count)) for k in split_key(key))
    carry = (np.uint32(2**16) % span) ** 2 % span
    return ((high % span * carry + low % span) % span).astype(jnp.int32)


def distinct_integers(key: jax.Array, count: int, limit: int) -> jax.Array:
    """`count` different values below `limit`, in random order, without listing the others."""
    places = jnp.arange(count, dtype=jnp.int32)

    # Each value is drawn as a place among those left, and then steps over the ones before it.
    def step_over(values: jax.Array, earlier: jax.Array) -> tuple[jax.Array, None]:
        return jnp.where((places > earlier) & (values >= values[earlier]), values + 1, values), None

    drawn = integers(key, count, range(limit, limit - count, -1))
    return jax.lax.scan(step_over, drawn, places, reverse=True)[0]


def _words(key: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """Both outputs `[count]` of Threefry-2x32 for the counters (0, 0), (0, 1), ..."""
    words = jax.vmap(_threefry, (None, 0), 1)(key, jnp.arange(count, dtype=jnp.uint32))
    return words[0], words[1]


def _threefry(key: jax.Array, counter: jax.Array) -> jax.Array:
    """The two words of Threefry-2x32 for the counter (0, `counter`), which is what a fold is."""
    typed = jax.random.wrap_key_data(key, impl="threefry2x32")
    return jax.random.key_data(jax.random.fold_in(typed, counter))


def _box_muller(key: jax.Array, count: int) -> jax.Array:
    first, second = _words(key, count)
    radius = jnp.sqrt(-jnp.log((first.astype(float) + 0.5) * 2.0**-32))
    angle = second.astype(jnp.int32).astype(float) * (math.pi * 2.0**-31)
    return jax.lax.complex(radius * jnp.cos(angle), radius * jnp.sin(angle))


def _key_words(key: jax.Array) -> jax.Array:
    words = jax.random.key_data(key)
    if words.shape != (2,):
        raise ValueError(
            f"key holds words of shape {words.shape}, not (2,); pass one key made by "
            "jax.random.key(seed, impl='threefry2x32'), and use vmap for several"
        )
    return words
