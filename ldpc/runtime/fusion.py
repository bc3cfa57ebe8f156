"""A way to stop XLA's CPU compiler from recomputing a value for each of its uses."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def stored(values: Any) -> Any:
    """Return `values`, computed once and kept in memory.

    XLA fuses an elementwise chain into every consumer, even across a broadcast, which can cost a
    factor of 100. On the CPU it does so through `optimization_barrier` too, but not through a
    loop: this one runs no step, and the barriers hide that from the compiler. Two copies of a
    chain may also round differently, so a value that is compared with its own maximum needs this.
    """
    leaves, structure = jax.tree.flatten(values)
    return jax.tree.unflatten(structure, _stored.bind(*map(jnp.asarray, leaves)))


def _through_loop(context: Any, *values: Any) -> Any:
    def loop(*values: jax.Array) -> Sequence[jax.Array]:
        never = jax.lax.optimization_barrier(jnp.zeros((), bool))
        # One barrier per leaf, since a shared one would change their types under `shard_map`.
        step = partial(jax.tree.map, jax.lax.optimization_barrier)
        return jax.lax.while_loop(lambda _: never, step, values)

    return mlir.lower_fun(loop, multiple_results=True)(context, *values)


# A `custom_jvp` would not do: differentiating a scan drops the rule, and the second derivative
# would then meet the loop, which cannot be reversed.
_stored = Primitive("stored")
_stored.multiple_results = True
_stored.def_impl(lambda *values: values)
_stored.def_abstract_eval(lambda *types: types)
mlir.register_lowering(_stored, _through_loop, platform="cpu")
mlir.register_lowering(_stored, lambda _, *values: values)
batching.fancy_primitive_batchers[_stored] = lambda _, values, axes: (_stored.bind(*values), axes)
ad.primitive_jvps[_stored] = lambda primals, tangents: (_stored.bind(*primals), tangents)
