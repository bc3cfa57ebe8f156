"""Going through frames a group at a time, whether they come as an array of keys or by `vmap`."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.runtime import internals
from ldpc.runtime.staging import Function, Staged
from mpmht_jax.core.tracing import per_shard
from mpmht_jax.link.transmission import per_key


def in_groups(
    function: Callable[..., Any], most: int, key: jax.Array, snr_db: ArrayLike, *parts: Any
) -> Any:
    """`function(keys[frames], snr_db[frames], *parts)` for `key[...]`, `most` frames at a time.

    The limit also holds under any `vmap`s, over keys or anything else, in or around a gradient.
    """
    return per_shard(partial(_in_groups, function, most), per_key(key, snr_db), *parts)


def _in_groups(
    function: Callable[..., Any], most: int, key: jax.Array, snr_db: jax.Array, *parts: Any
) -> Any:
    frames = key.size
    size = max(min(frames, most), 1)
    groups = -(-frames // size)

    def grouped(x: jax.Array) -> jax.Array:
        flat = x.reshape(frames, *x.shape[key.ndim :])
        return _cut(flat, groups, size)

    def of_words(words: jax.Array, snr_db: jax.Array) -> Any:
        return function(
            jax.random.wrap_key_data(words, impl=jax.random.key_impl(key)), snr_db, *parts
        )

    inputs = grouped(jax.random.key_data(key)), grouped(snr_db)
    if primitive := internals.optional("staged_primitive"):
        example = [x.sum(0, x.dtype) for x in inputs]  # the type of a group, even if there is none
        of_arrays, consts, shapes = primitive.hoisted(of_words, *example)
        closure = [jnp.asarray(x)[None] for x in consts]
        flat = _over_grid(of_arrays, most // size, 1)(*closure, *inputs)
        results = jax.tree.unflatten(jax.tree.structure(shapes), flat)
    else:
        results = jax.lax.map(jax.checkpoint(lambda group: of_words(*group)), inputs)
    return jax.tree.map(
        lambda x: jax.lax.collapse(x, 0, 2)[:frames].reshape(key.shape + x.shape[2:]), results
    )


def _over_grid(function: Function, most: int, axes: int) -> Staged:
    """`function` mapped over the first `axes` axes of its arguments, which broadcast."""
    walk, add_axis, differentiate = (
        partial(rule, function, most, axes) for rule in (_walk, _add_axis, _differentiate)
    )
    return Staged(walk, add_axis, differentiate=differentiate)


def _add_axis(
    function: Function, most: int, axes: int, flags: list[bool], *arrays: jax.Array
) -> Any:
    arrays = tuple(x if flag else x[None] for x, flag in zip(arrays, flags, strict=True))
    return _over_grid(function, most, axes + 1)(*arrays)


def _differentiate(
    function: Function, most: int, axes: int, primals: Sequence[Any], tangents: dict[int, Any]
) -> tuple[list[jax.Array], list[Any]]:
    """Keep the derivative whole in either mode, so that a `vmap` around it is cut into groups too.

    It keeps nothing but its input, and so goes through the frames again.
    """
    count, moving = len(primals), tuple(tangents)
    points = math.prod(np.broadcast_shapes(*(x.shape[:axes] for x in primals)))

    def inexact_results(arrays: Sequence[Any], *values: jax.Array) -> list[jax.Array]:
        given = dict(enumerate(arrays[:count])) | dict(zip(moving, values, strict=True))
        return list(filter(_is_inexact, _walk(function, most, axes, *given.values())))

    def forward(*arrays: jax.Array) -> list[jax.Array]:
        at = tuple(arrays[i] for i in moving)
        return jax.jvp(partial(inexact_results, arrays), at, arrays[count:])[1]

    def reverse(*arrays: jax.Array) -> list[jax.Array]:
        pull_back = jax.vjp(partial(inexact_results, arrays), *(arrays[i] for i in moving))[1]
        return list(pull_back(list(arrays[count:])))

    results = _over_grid(function, most, axes)(*primals)
    linear = _linear(forward, reverse, count, most // max(points, 1))
    changes = iter(linear(*primals, *tangents.values()) if any(map(_is_inexact, results)) else ())
    still = jax.custom_derivatives.zero_from_primal
    return results, [next(changes) if _is_inexact(x) else still(x) for x in results]


def _linear(forward: Function, reverse: Function, count: int, most: int) -> Staged:
    """`forward`, which is linear in all but its first `count` arrays, with its transpose."""

    def mapped(flags: list[bool], *arrays: jax.Array) -> Any:
        if not all(flags[count:]):
            return _add_axis(forward, most, 0, flags, *arrays)

        def over(function: Function, *arrays: jax.Array) -> Any:
            own = flags[:count] + [True] * (len(arrays) - count)
            return _add_axis(function, most, 0, own, *arrays)

        fewer = most // max(len(arrays[-1]), 1)
        return _linear(partial(over, forward), partial(over, reverse), count, fewer)(*arrays)

    def transposed(arrays: Sequence[Any], *gradients: jax.Array) -> list[jax.Array]:
        return _over_grid(reverse, most, 0)(*arrays[:count], *gradients)

    return Staged(forward, mapped, transposed=transposed)


def _is_inexact(x: jax.Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def _walk(function: Function, most: int, axes: int, *arrays: jax.Array) -> list[jax.Array]:
    """Go through the grid, `most` points at a time."""
    grid = np.broadcast_shapes(*(x.shape[:axes] for x in arrays))
    points = math.prod(grid)
    size = max(min(points, most), 1)
    flat = [x.reshape(math.prod(x.shape[:axes]), *x.shape[axes:]) for x in arrays]

    # An argument that varies along only some axes is not repeated: each point holds its row.
    def along(x: jax.Array, rows: jax.Array) -> jax.Array | None:
        if len(rows) in (1, points):
            return None if len(rows) == 1 else rows
        return jnp.broadcast_to(jnp.arange(len(rows)).reshape(x.shape[:axes]), grid).reshape(-1)

    def at_point(items: list[Any]) -> list[jax.Array]:
        values = [
            rows[0] if item is None else item if len(rows) == points else rows[item]
            for rows, item in zip(flat, items, strict=True)
        ]
        return function(*values)

    def step(items: list[Any]) -> list[jax.Array]:
        if size > 1:
            return jax.vmap(at_point)(items)
        return [x[None] for x in at_point(jax.tree.map(lambda x: x[0], items))]

    items = list(map(along, arrays, flat))
    if points == size:
        results = step(items)
    else:
        pieces = jax.tree.map(lambda x: _cut(x, -(-points // size), size), items)
        # With the checkpoint, a gradient holds the work of one step at a time.
        results = jax.lax.map(jax.checkpoint(step, prevent_cse=False), pieces)
        results = [jax.lax.collapse(x, 0, 2)[:points] for x in results]
    return [x.reshape(grid + x.shape[1:]) for x in results]


def _cut(x: jax.Array, pieces: int, size: int) -> jax.Array:
    """`[pieces, size, ...]`, filled up with the last item."""
    filling = jnp.repeat(x[-1:], pieces * size - len(x), axis=0)
    return jnp.concatenate([x, filling]).reshape(pieces, size, *x.shape[1:])
