"""A way to stop XLA's CPU compiler from recomputing a value for each of its uses."""

from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

Tree = TypeVar("Tree")


@jax.custom_jvp
def stored(values: Tree) -> Tree:
    """Return `values`, computed once and kept in memory.

    XLA fuses an elementwise chain into every consumer, even across a broadcast, which can cost a
    factor of 100. On the CPU it does so through `optimization_barrier` too, but not through a
    loop: this one runs no step, and the barriers hide that from the compiler. Two copies of a
    chain may also round differently, so a value that is compared with its own maximum needs this.
    """

    def through_loop(values: Tree) -> Tree:
        never = jax.lax.optimization_barrier(jnp.zeros((), bool))
        # One barrier per leaf, since a shared one would change their types under `shard_map`.
        step = partial(jax.tree.map, jax.lax.optimization_barrier)
        return jax.lax.while_loop(lambda _: never, step, values)

    return jax.lax.platform_dependent(values, cpu=through_loop, default=lambda x: x)


@stored.defjvp
def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    return stored(*primals), tangents[0]
