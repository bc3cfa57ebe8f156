"""Handling items that are alike in one step, so that a program does not grow with their number."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def sorted_by_kind(kinds: Sequence[Any], equal: Callable[[Any, Any], bool]) -> list[list[int]]:
    """The numbers of the items of each kind, in the order in which the kinds first appear."""
    found: list[list[int]] = []
    for number, kind in enumerate(kinds):
        if (known := next((x for x in found if equal(kinds[x[0]], kind)), None)) is None:
            found.append(known := [])
        known.append(number)
    return found


def places(sizes: Sequence[int], numbers: Sequence[int]) -> np.ndarray:
    """Where the items `numbers` lie on an axis that holds items of `sizes` one after another."""
    ends = np.cumsum(sizes)
    return np.concatenate([np.arange(ends[i] - sizes[i], ends[i], dtype=np.int32) for i in numbers])


def taken(values: jax.Array, index: np.ndarray) -> jax.Array:
    """`values[..., index]`, as a slice where that will do."""
    if len(index) and (np.diff(index) == 1).all():
        return values[..., index[0] : index[-1] + 1]
    return values[..., index.astype(np.int32)]


def in_order(
    parts: Sequence[jax.Array], sizes: Sequence[int], kinds: Sequence[Sequence[int]]
) -> jax.Array:
    """Join `parts[..., columns]`, one for each of `kinds`, with the items in their own order."""
    order = places(sizes, [number for numbers in kinds for number in numbers])
    return taken(jnp.concatenate(parts, axis=-1), np.argsort(order))


def joined_columns(
    function: Callable[[int, jax.Array, Any], jax.Array],
    kinds: Sequence[Sequence[int]],
    keys: Sequence[jax.Array],
    items: Sequence[Any],
) -> jax.Array:
    """Every item's `function(number, key, item)[..., columns]`, side by side.

    The items of a kind are pytrees of one shape. They are mapped, under the first one's number.
    """
    parts, sizes = [], [0] * len(items)
    for first, *others in kinds:
        numbers = np.array([first, *others], np.int32)
        if others:
            own = jnp.stack([keys[i] for i in numbers])
            stacked = jax.tree.map(lambda *x: jnp.array(x), *(items[i] for i in numbers))
            found = jax.vmap(function, (None, 0, 0), -2)(first, own, stacked)
            parts.append(jax.lax.collapse(found, found.ndim - 2))
        else:
            parts.append(function(first, keys[first], items[first]))
        for number in numbers:
            sizes[number] = parts[-1].shape[-1] // len(numbers)
    shape = jnp.broadcast_shapes(*(x.shape[:-1] for x in parts))
    return in_order([jnp.broadcast_to(x, (*shape, x.shape[-1])) for x in parts], sizes, kinds)


def permute(values: jax.Array, order: np.ndarray) -> jax.Array:
    """`values[..., order]`, for an `order` that holds each place once."""
    return jnp.asarray(values).at[..., order].get(unique_indices=True, mode="promise_in_bounds")
