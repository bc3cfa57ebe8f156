"""Keeps `jnp.linalg` from hanging on a CPU.

Before 0.11.2, jaxlib shares a batch of matrices out among XLA's threads, and waits for them on one
of those threads. When every thread waits, nothing ends. A single matrix is never shared out.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax._src.interpreters import mlir

_ROUTINES = (
    "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr schur svd "
    "triangular_solve tridiagonal tridiagonal_solve"
)
_RULES = mlir._platform_specific_lowerings["cpu"]


@functools.cache
def take_matrices_singly() -> None:
    """From now on, compile each batched call of LAPACK as a loop. Its results stay the same."""
    for primitive, entry in list(_RULES.items()):
        if primitive.name in _ROUTINES.split():
            mlir.register_lowering(primitive, _looped(primitive, entry.rule), "cpu")


def _looped(primitive: Any, rule: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, *operands: Any, **options: Any) -> Any:
        first = context.avals_in[0]
        batch = first.shape[: -1 if primitive.name == "tridiagonal_solve" else -2]
        if math.prod(batch) in (0, 1) or any(first.sharding.spec):
            return rule(context, *operands, **options)

        def loop(*arrays: jax.Array) -> Any:
            flat = [jax.lax.collapse(x, 0, len(batch)) for x in arrays]
            found = jax.lax.map(lambda one: primitive.bind(*one, **options), flat)
            return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), found)

        return mlir.lower_fun(loop, primitive.multiple_results)(context, *operands)

    return lower
