"""Pick the smallest of many metrics with a sorting network, some 30 times faster than `top_k`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.layout import is_wide

# A key gives up its metric's lowest bits to hold its own position.
MOST_KEYS = 2**12


def smallest(metrics: jax.Array) -> jax.Array:
    """The flat positions `[K, T]` of the K smallest of `metrics[K, L, T]`, smallest first.

    K and L are powers of two, and no metric is negative. Two metrics that agree to 1 part in
    4,000 may count as equal.
    """
    count, width, _ = metrics.shape
    if count * width > MOST_KEYS:
        return jax.lax.top_k(-metrics.reshape(count * width, -1).T, count)[1].T
    mask = np.uint32(count * width - 1)
    positions = jnp.arange(count * width, dtype=jnp.uint32).reshape(count, width, 1)
    # Floats that are not negative sort as their bit patterns do.
    patterns = jax.lax.bitcast_convert_type(metrics.astype(jnp.float32), jnp.uint32)
    keys = (patterns << 1) & ~mask | positions

    # A stage pairs each row i with row i XOR its flip: this is Batcher's bitonic sorter.
    strides = [1 << bit for bit in reversed(range(count.bit_length() - 1))]
    flips = []
    for run in reversed(strides):
        flips += [2 * run - 1, *(stride for stride in strides if stride < run)]
    keys = _exchange(keys, flips)
    while width > 1:
        width //= 2
        keys = _exchange(jnp.minimum(keys[:, :width], keys[::-1, width:]), strides)
    return (keys[:, 0] & mask).astype(jnp.int32)


def _exchange(keys: jax.Array, flips: list[int]) -> jax.Array:
    """Run stages that each leave the smaller key of a pair in the earlier row."""
    if not flips:
        return keys
    if is_wide():
        return functools.reduce(_sliced_stage, flips, keys)
    rows = np.arange(len(keys), dtype=np.int32)
    partners = rows ^ np.array(flips, np.int32)[:, None]

    def stage(keys: jax.Array, pairs: tuple) -> tuple[jax.Array, None]:
        partner, earlier = pairs
        other = keys.at[partner].get(mode="promise_in_bounds")
        return jnp.where(earlier[:, None], jnp.minimum(keys, other), jnp.maximum(keys, other)), None

    flat = keys.reshape(len(keys), -1)
    return jax.lax.scan(stage, flat, (partners, rows < partners))[0].reshape(keys.shape)


def _sliced_stage(keys: jax.Array, flip: int) -> jax.Array:
    """One stage without a gather. `flip` is a single bit, or all the bits below one."""
    half = 1 << (flip.bit_length() - 1)
    direction = 1 if flip == half else -1
    pairs = keys.reshape(-1, 2, half, *keys.shape[1:])
    first, second = pairs[:, 0], pairs[:, 1, ::direction]
    low, high = jnp.minimum(first, second), jnp.maximum(first, second)
    return jnp.stack([low, high[:, ::direction]], 1).reshape(keys.shape)
