"""Spreading work over every device of every process."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ldpc.runtime.layout import cores

AXIS = "frames"
_LARGE = 2**16  # entries


def use_all_cores() -> None:
    """Give JAX one CPU device per core. Call it before any other use of JAX.

    XLA spreads the small operations of a link over cores poorly, and whole frames very well.
    A device count that you have set yourself is kept.
    """
    chosen = "host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if chosen or jax.config.values["jax_num_cpu_devices"] > 0:
        return
    jax.config.update("jax_num_cpu_devices", cores())


def on_every_device(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Map `function` over devices, each with a share of the leading axis of input and results."""
    split = PartitionSpec(AXIS)
    return jax.shard_map(function, mesh=_mesh(), in_specs=split, out_specs=split, check_vma=False)


def gather(shares: Any) -> Any:
    """The results of `on_every_device`, whole and in NumPy, in every process.

    It is a program of its own, and the only one in which devices talk. With JAX 0.12.1 a collective
    hangs unless all run the very same program, which a link's is not if their code differs.
    """
    if jax.process_count() > 1:
        with own_mesh():
            shares = jax.device_put(shares, NamedSharding(_mesh(), PartitionSpec()))
    return jax.tree.map(np.asarray, shares)


def scatter(tree: Any) -> Any:
    """Place host arrays, equal in all processes, with their leading axis split over devices."""
    if jax.process_count() == 1:
        return tree  # jit places them, with less overhead
    sharding = NamedSharding(_mesh(), PartitionSpec(AXIS))
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), tree
    )


def replicate(array: Any) -> Any:
    """Copy a large array to every device now, which jit would do at each call."""
    if np.size(array) < _LARGE or jax.device_count() == 1:
        return array
    whole = np.asarray(array)
    sharding = NamedSharding(_mesh(), PartitionSpec())
    return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)


def own_mesh() -> AbstractContextManager[Any]:
    """A block that runs on all devices, whatever mesh the caller has set."""
    return nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(_mesh())


def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), (AXIS,))
