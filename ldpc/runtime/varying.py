"""Types under `jax.shard_map`, where a value knows the mesh axes along which it varies."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from ldpc.runtime.arrays import is_array
from ldpc.runtime.internals import is_traced

Tree = TypeVar("Tree")


def varying(values: Tree, like: Any = ()) -> Tree:
    """`values`, each typed as varying wherever any of them, or any array in `like`, does.

    The start of a loop needs this, and so does a constant branch. Outside `shard_map` it does
    nothing. JAX's own cast has another name in each of the versions that we support.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return values
    arrays = [x for x in jax.tree.leaves((values, like)) if is_traced(x)]
    flags = (jnp.zeros_like(x, bool, shape=()) for x in arrays)
    never = functools.reduce(jnp.logical_or, flags, jnp.zeros((), bool))
    return jax.tree.map(lambda x: jnp.where(never, x, x) if _is_number(x) else x, values)


def _is_number(leaf: Any) -> bool:
    return is_array(leaf) or isinstance(leaf, int | float)
