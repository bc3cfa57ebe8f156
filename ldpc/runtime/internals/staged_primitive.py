"""The primitive behind `Staged`, which keeps a function whole until it is lowered.

`custom_vmap` has no reverse mode, and inside `custom_jvp` its rule is lost to derivatives.
`platform_dependent` traces every branch, and tracing a detector's JAX code takes several times as
long as compiling the call of its kernel. One primitive avoids all three.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval

Function = Callable[..., Any]


def bind(versions: Any, *arrays: Any) -> Any:
    """Apply `versions`, a `Staged`."""
    trace = jax.make_jaxpr(versions.on_cpu or versions.reference, return_shape=True)
    traced, shapes = trace(*arrays)
    brief = versions.brief and Traced(jax.make_jaxpr(versions.brief)(*arrays))
    results = _staged.bind(*arrays, versions=versions, traced=Traced(traced, brief))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def hoisted(function: Function, *example: Any) -> tuple[Function, list[Any], Any]:
    """`function`, traced, with the arrays that it closes over as its first arguments.

    Returns that function, whose results are flat, those arrays, and the shapes of its results.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    # Unlike a closure, a partial lets `identify` see the jaxpr.
    return partial(_evaluate, traced.jaxpr, len(traced.consts)), list(traced.consts), shapes


def _evaluate(jaxpr: Any, count: int, *arrays: Any) -> Any:
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, arrays[:count]))(*arrays[count:])


class Traced:
    """The version for the CPU. JAX would transform a bare jaxpr as that of a plain call."""

    def __init__(self, jaxpr: Any, brief: Any = None) -> None:
        self.jaxpr, self.brief = jaxpr, brief


def _flat(function: Function) -> Function:
    return lambda *arrays: jax.tree.leaves(function(*arrays))


def _run(*arrays: jax.Array, **params: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(lambda *arrays: _staged.bind(*arrays, **params))(*arrays)


def _types(*_: Any, versions: Any, traced: Traced) -> Any:
    return traced.jaxpr.out_avals, traced.jaxpr.effects


def _lowering(cpu: bool) -> Function:
    def lower(context: Any, *values: Any, versions: Any, traced: Traced) -> Any:
        ready = cpu or versions.on_cpu is None
        function = jaxpr_as_fun(traced.jaxpr) if ready else _flat(versions.reference)
        return mlir.lower_fun(function, multiple_results=True)(context, *values)

    return lower


def _map(_: Any, arrays: Sequence[Any], axes: Sequence[Any], **params: Any) -> Any:
    flags = [axis is not None for axis in axes]
    if not any(flags):
        results = _staged.bind(*arrays, **params)
        return results, [None] * len(results)
    moved = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(arrays, axes, strict=True)]
    results = _flat(params["versions"].mapped)(flags, *moved)
    return results, [0] * len(results)


def _differentiate(
    primals: Sequence[Any], tangents: Sequence[Any], versions: Any, traced: Traced
) -> Any:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}
    results, changes = map(jax.tree.leaves, versions.jvp(primals, moving))
    return results, [
        ad.Zero(jax.typeof(x).to_tangent_aval()) if t.dtype == jax.dtypes.float0 else t
        for x, t in zip(results, changes, strict=True)
    ]


def _transpose(gradients: Sequence[Any], *arrays: Any, versions: Any, **_: Any) -> Any:
    if versions.transposed is None:
        raise NotImplementedError("this function is not linear, and so has no transpose")
    found = _flat(versions.transposed)(arrays, *map(ad.instantiate_zeros, gradients))
    pairs = zip(arrays, [None] * (len(arrays) - len(found)) + found, strict=True)
    return [gradient if ad.is_undefined_primal(x) else None for x, gradient in pairs]


def _prune(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    # What else a rule is given, and in which order, differs between versions of JAX.
    (equation,) = (x for x in others if isinstance(x, JaxprEqn))
    if not any(used) and not equation.effects:
        return [False] * len(equation.invars), None
    if not any(used[1:]) and (brief := equation.params["traced"].brief):
        equation = equation.replace(params=equation.params | {"traced": brief})
    return [True] * len(equation.invars), equation


_staged = Primitive("staged")
_staged.multiple_results = True
_staged.def_impl(_run)
_staged.def_effectful_abstract_eval(_types)
mlir.register_lowering(_staged, _lowering(cpu=True), platform="cpu")
mlir.register_lowering(_staged, _lowering(cpu=False))
batching.fancy_primitive_batchers[_staged] = _map
ad.primitive_jvps[_staged] = _differentiate
ad.primitive_transposes[_staged] = _transpose
partial_eval.dce_rules[_staged] = _prune
