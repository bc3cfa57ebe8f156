"""Fresh random numbers for the user's parts, which depend on the frame's key alone.

A part draws through its `nnx.Rngs`, or from an argument named `key`.
"""

from collections.abc import Callable
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp

from mpmht_jax.core.flax_modules import is_nnx
from mpmht_jax.core.own_parts import (
    Intercepted,
    initial_key,
    map_own,
    method_of,
    own_parts,
    parameters,
    ready,
)

Keys = jax.Array | None
"""A key, or one for each frame. None where no part draws."""

_METHODS = ("__call__", "encode", "decode")
_FIRST_PART = 2**31  # above every number that our own draws fold into a key


def draws(tree: Any) -> bool:
    """Whether any of the user's parts in `tree` may draw random numbers."""
    parts = own_parts(tree)
    streams = jax.tree.leaves(parts, is_leaf=_is_stream)
    return any(map(_wants_key, parts)) or any(map(_is_stream, streams))


def takes_key(part: Any) -> bool:
    """A channel has the key as its first argument, and gets it in any case."""
    return "key" in list(parameters(part))[1:]


def keyed(tree: Any, key: Keys) -> Any:
    """`tree`, in which each of the user's parts draws from a key of its own that `key` gives."""
    if key is None or not draws(tree):
        return tree
    numbers = count(_FIRST_PART)

    def one(part: Any) -> Any:
        own = jax.random.fold_in(key, jnp.uint32(next(numbers)))
        part = reseeded(part, own)

        def call(name: str, /, *arguments: Any, **keywords: Any) -> Any:
            keywords |= {"key": own} if takes_key(method_of(part, name)) else {}
            return method_of(ready(part), name)(*arguments, **keywords)

        return Intercepted(part, call) if _wants_key(part) else part

    return map_own(one, tree)


def reseeded(part: Any, key: jax.Array) -> Any:
    """A copy of `part` in which each NNX stream starts from its own seed mixed with `key`."""

    def mixed(seed: jax.Array) -> jax.Array:
        if seed.ndim:
            return jax.vmap(mixed)(seed)
        for word in jax.random.key_data(key):
            seed = jax.random.fold_in(seed, word)
        return seed

    return jax.tree.map(
        lambda x: jax.tree.map(mixed, x) if _is_stream(x) else x, part, is_leaf=_is_stream
    )


def folded(keys: Keys, number: Any) -> Keys:
    """Other keys `[frames]` for each `number`, such as that of a pass."""
    return None if keys is None else jax.vmap(jax.random.fold_in, (0, None))(keys, number)


def keys_of_samples(y: jax.Array) -> jax.Array:
    """Keys `[frames]` for frames that come without any, from their samples `y[frames, ...]`."""
    samples = jax.lax.collapse(jax.lax.stop_gradient(y).real.astype(jnp.float32), 1)
    sums = jax.lax.bitcast_convert_type(samples, jnp.uint32).sum(1, dtype=jnp.uint32)
    return jax.vmap(jax.random.fold_in, (None, 0))(initial_key(0), sums)


def frame_by_frame(stage: Callable[..., Any], parts: Any, keys: Keys, *arrays: Any) -> Any:
    """`stage(key, *arrays)`, whose arrays and results lead with the axes of `keys[..., frames]`.

    If `parts` draw, it sees batches of one frame, each with its key, so that no draw depends on the
    frame's place in a batch. Otherwise it sees all frames, and None.
    """
    if keys is None or not draws(parts):
        return stage(None, *arrays)

    def one(key: jax.Array, arrays: Any) -> Any:
        if key.ndim:
            return jax.vmap(one)(key, arrays)
        found = stage(key, *jax.tree.map(lambda x: x[None], arrays))
        return jax.tree.map(lambda x: x[0], found)

    return one(keys, arrays)


def _wants_key(part: Any) -> bool:
    return any(takes_key(method_of(part, name)) for name in _METHODS)


def _is_stream(node: Any) -> bool:
    return is_nnx(node, "RngKey")
