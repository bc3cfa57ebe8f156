"""Ways to stop XLA from recomputing a value for each of its uses."""

from typing import Any

import jax
import jax.numpy as jnp

from ldpc.runtime.layout import is_cpu_program, is_gpu_program


def materialized(values: Any) -> Any:
    """Return `values`, computed once and kept in memory.

    XLA fuses an elementwise chain into every consumer, even across a broadcast, which can cost a
    factor of 100. On the CPU it does so through `optimization_barrier` too, but not through a
    loop. Two copies of a chain may also round differently, so a value that is compared with its
    own maximum needs this.
    """
    return _materialized(jax.tree.map(jnp.asarray, values))


def kernel_results(values: Any) -> Any:
    """`materialized`, and on a GPU the end of a kernel. A TPU's compiler does better left alone."""
    values = materialized(values)
    return jax.tree.map(jax.lax.optimization_barrier, values) if is_gpu_program() else values


@jax.custom_jvp
def _identity(values: Any) -> Any:
    if is_cpu_program():
        return _through_loop(values)
    return jax.lax.platform_dependent(values, cpu=_through_loop, default=lambda x: x)


_identity.defjvp(lambda primals, tangents: (_materialized(*primals), *tangents))
_materialized: Any = jax.jit(_identity)  # traced once for each shape


def _through_loop(values: Any) -> Any:
    # The barriers hide that the steps do nothing: one per leaf, since a shared one would change
    # their types under `shard_map`. Only a scan can be reversed where JAX drops the rule above.
    def step(values: Any, _: None) -> tuple[Any, None]:
        return jax.tree.map(jax.lax.optimization_barrier, values), None

    return jax.lax.scan(step, values, length=2)[0]
