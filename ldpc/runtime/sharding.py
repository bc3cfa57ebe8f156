"""Batches that are sharded over the axes of a mesh, and their types under `jax.shard_map`.

Each device takes its own share inside `shard_map`, so that no other code has to know.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from ldpc.runtime.arrays import is_array
from ldpc.runtime.internals import is_traced
from ldpc.runtime.staging import Staged

Function = Callable[..., Any]


def on_each_shard(function: Function, shared: Any, batch: Any) -> Any:
    """`function(shared, batch)`, for two pytrees of arrays.

    Those of `batch` and of the result lead with the same axis, whose items are independent. A
    split along any other axis is undone.
    """
    if not is_sharded(*jax.tree.leaves(batch)):
        return function(shared, batch)
    specs = [jax.typeof(x).sharding.spec for x in jax.tree.leaves(batch)]
    mesh = _explicit_mesh(jax.tree.leaves(batch))
    whole, split = (
        PartitionSpec(),
        PartitionSpec(next((s[0] for s in specs if len(s) and s[0]), None)),
    )
    with jax.sharding.use_abstract_mesh(mesh):
        shared = jax.sharding.reshard(shared, NamedSharding(mesh, whole))
        batch = jax.sharding.reshard(batch, NamedSharding(mesh, split))
        return jax.shard_map(function, in_specs=(whole, split), out_specs=split)(shared, batch)


def is_sharded(*arrays: Any) -> bool:
    """Whether any axis of any of `arrays` is split over a mesh."""
    return any(name for x in arrays for name in jax.typeof(x).sharding.spec)


def across_mesh(function: Function, *arrays: Any) -> Any:
    """`function(*arrays)`, such that a `vmap` over a sharded axis goes to `on_each_shard`."""
    if (mesh := _explicit_mesh(arrays)) is None:
        return function(*arrays)

    def within(*arrays: Any) -> Any:
        with jax.sharding.use_abstract_mesh(mesh):
            return function(*arrays)

    def mapped(flags: list[bool], *arrays: Any) -> Any:
        over = jax.vmap(function, tuple(0 if flag else None for flag in flags))
        shared, batch = (
            {i: x for i, x in enumerate(arrays) if flags[i] == f} for f in (False, True)
        )
        if not any(jax.typeof(x).sharding.spec[0] for x in batch.values()):
            return across_mesh(over, *arrays)
        return on_each_shard(lambda a, b: over(*map((a | b).get, range(len(flags)))), shared, batch)

    with jax.sharding.use_abstract_mesh(mesh):
        return Staged(within, mapped)(*arrays)


def _explicit_mesh(arrays: Sequence[Any]) -> Any:
    meshes = (jax.typeof(x).sharding.mesh for x in arrays)
    return next((m for m in meshes if m.explicit_axes and not m.manual_axes), None)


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
