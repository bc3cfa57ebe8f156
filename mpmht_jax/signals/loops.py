"""Loops and branches in the steps on small matrices."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp

from ldpc.runtime.layout import is_wide
from ldpc.runtime.sharding import varying

_streams = ContextVar("streams", default=1)


def written_out(steps: int) -> bool:
    """Whether a loop of this length is unrolled: up to the 16 real axes of eight streams.

    A loop compiles quickly and stays in a CPU's cache. On an accelerator it would send its carry
    through memory at every step.
    """
    return is_wide() and 0 < steps <= 16 and _streams.get() <= 8


@contextmanager
def for_streams(streams: int) -> Iterator[None]:
    """Unroll no loop for over eight `streams`, since that would take minutes to compile."""
    token = _streams.set(streams)
    try:
        yield
    finally:
        _streams.reset(token)


def fenced(values: Any) -> Any:
    """`values`, which an accelerator's compiler may not fuse with what follows."""
    return jax.tree.map(jax.lax.optimization_barrier, values) if is_wide() else values


def short_scan(
    step: Callable[[Any, Any], tuple[Any, Any]], start: Any, items: Any, reverse: bool = False
) -> tuple[Any, Any]:
    """`lax.scan`, unless it is `written_out`; the items of a NumPy array are then constants."""
    count = len(jax.tree.leaves(items)[0])
    if not written_out(count):
        return jax.lax.scan(step, varying(start, items), items, reverse=reverse)
    carry, results = start, [None] * count
    for i in sorted(range(count), reverse=reverse):
        carry, results[i] = step(carry, jax.tree.map(itemgetter(i), items))
    return carry, jax.tree.map(lambda *parts: jnp.stack(parts), *results)


@jax.custom_batching.custom_vmap
def anywhere(flags: jax.Array) -> jax.Array:
    """`flags.any()`, also across a `vmap`, under which a `cond` would else run both branches."""
    return flags.any()


anywhere.def_vmap(lambda size, batched, flags: (anywhere(flags), False))
