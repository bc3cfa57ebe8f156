"""Runs one function on the CPU and another elsewhere, like `jax.lax.platform_dependent`.

That traces both, and tracing a detector's definition takes several times as long as compiling
the call of its kernel. Here the second is traced only when a program is lowered for its platform.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir

_choice = Primitive("cpu_or_elsewhere")
_choice.multiple_results = True


def cpu_or_elsewhere(cpu: Callable[..., Any], elsewhere: Callable[..., Any], *arrays: Any) -> Any:
    """Apply the function for the platform to `arrays`. It has no derivative and no vmap rule."""
    traced, shapes = jax.make_jaxpr(cpu, return_shape=True)(*arrays)
    results = _choice.bind(
        *arrays,
        cpu=jaxpr_as_fun(traced),
        elsewhere=lambda *arrays: jax.tree.leaves(elsewhere(*arrays)),
        types=tuple(traced.out_avals),
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _lowering(branch: str) -> Callable[..., Any]:
    def lower(context: Any, *values: Any, **params: Any) -> Any:
        return mlir.lower_fun(params[branch], multiple_results=True)(context, *values)

    return lower


@_choice.def_impl
def _run(*arrays: jax.Array, **params: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(lambda *arrays: _choice.bind(*arrays, **params))(*arrays)


_choice.def_abstract_eval(lambda *_, types, **__: list(types))
mlir.register_lowering(_choice, _lowering("cpu"), platform="cpu")
mlir.register_lowering(_choice, _lowering("elsewhere"))
