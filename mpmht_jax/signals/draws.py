"""The random draws of a frame, defined on Threefry words so that a key always means one thing.

The large ones are one kernel call for a whole `vmap` over keys.
"""

import math
from collections.abc import Callable, Sequence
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
    row = jax.ShapeDtypeStruct((math.prod(shape),), jnp.result_type(complex))
    return _draw(_box_muller, "complex_normal", key, row).reshape(shape)


@compiled
def random_bits(key: jax.Array, count: int) -> jax.Array:
    """Fair bits `[count]` as uint8."""
    return _draw(_unpacked_words, "random_bits", key, jax.ShapeDtypeStruct((count,), jnp.uint8))


@compiled
def fold_in(key: jax.Array, number: ArrayLike) -> jax.Array:
    """`jax.random.fold_in`, which on a CPU is a loop of small steps."""

    def reference(keys: jax.Array, numbers: jax.Array) -> jax.Array:
        return jax.vmap(_threefry)(keys, numbers)

    def kernel(keys: jax.Array, numbers: jax.Array) -> jax.Array:
        return call_kernel(
            "fold_in", [jax.ShapeDtypeStruct(keys.shape, keys.dtype)], keys, numbers
        )[0]

    words = dispatch(
        reference, kernel, _key_words(key)[None], jnp.asarray(number, jnp.uint32)[None]
    )
    return jax.random.wrap_key_data(words[0], impl="threefry2x32")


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


def _unpacked_words(key: jax.Array, count: int) -> jax.Array:
    words = jnp.stack(_words(key, -(-count // 64)), axis=-1)
    bits = (words[..., None] >> jnp.arange(32, dtype=jnp.uint32)[None, None]) & 1
    return bits.astype(jnp.uint8).reshape(-1)[:count]


def _draw(
    reference: Callable[..., jax.Array], name: str, key: jax.Array, row: jax.ShapeDtypeStruct
) -> jax.Array:
    """Fill `row` from one key, by `reference` or by the kernel called `name`."""

    def kernel(keys: jax.Array) -> jax.Array:
        return call_kernel(name, [jax.ShapeDtypeStruct((len(keys), row.size), row.dtype)], keys)[0]

    rows = jax.vmap(partial(reference, count=row.size))
    return dispatch(rows, None if row.dtype == jnp.complex128 else kernel, _key_words(key)[None])[0]


def _key_words(key: jax.Array) -> jax.Array:
    words = jax.random.key_data(key)
    if words.shape != (2,):
        raise ValueError(
            f"key holds words of shape {words.shape}, not (2,); pass one key made by "
            "jax.random.key(seed, impl='threefry2x32'), and use vmap for several"
        )
    return words
