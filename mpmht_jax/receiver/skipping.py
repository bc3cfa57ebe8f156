"""Leaving out, at run time, the work that a frame or a receiver does not need."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.sharding import varying


def only_if(condition: jax.Array | None, compute: Callable[..., Any]) -> Any:
    """`compute()`, or zeros at no cost if `condition` is False."""
    if condition is None:
        return compute()
    compute = jax.jit(compute)  # traced once for both of its uses
    shapes = compute.eval_shape()
    return jax.lax.cond(
        condition, compute, lambda: varying(jax.tree.map(jnp.zeros_like, shapes), condition)
    )


def any_active(active: jax.Array | None, firsts: tuple[int, ...], first: int) -> jax.Array | None:
    """Whether any of the receivers that share a part with receiver `first` is `active`."""
    return None if active is None else active[np.flatnonzero(np.equal(firsts, first))].any()


def where_unfinished(step: Callable[..., Any], most: int, finished: jax.Array, *inputs: Any) -> Any:
    """`step(*inputs)` for the frames that are not `finished`, `most` at a time.

    All arrays lead with the frames. What a finished frame gets has no meaning.
    """
    count = len(finished)
    size = max(min(count, most), 1)
    order = jnp.argsort(finished, stable=True)

    def some(index: jax.Array) -> Any:
        return only_if(~finished[index[0]], lambda: step(*jax.tree.map(lambda x: x[index], inputs)))

    groups = jnp.concatenate([order, jnp.repeat(order[-1:], -count % size)]).reshape(-1, size)
    place = jnp.argsort(order)
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[place], jax.lax.map(some, groups))


def keep_finished(finished: jax.Array, old: Any, new: Any) -> Any:
    """`old` for the frames that are `finished`, and `new` for the others."""

    def choose(old: jax.Array, new: jax.Array) -> jax.Array:
        return jnp.where(finished.reshape(-1, *[1] * (old.ndim - 1)), old, new)

    return jax.tree.map(choose, old, new)
