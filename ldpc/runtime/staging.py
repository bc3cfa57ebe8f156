"""Keeps a function whole until it is lowered, so that it can still be chosen and mapped.

`custom_vmap` has no reverse mode, and inside `custom_jvp` its rule is lost to derivatives.
`platform_dependent` traces every branch, and tracing a detector's definition takes several times
as long as compiling the call of its kernel. One primitive avoids all three.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval

Function = Callable[..., Any]


@dataclass(frozen=True)
class Staged:
    """Versions of one function from arrays to a pytree. None closes over a traced value.

    Attributes:
        definition: What it computes.
        mapped: Called by `vmap` with a flag per array and the arrays, the flagged ones with the
            mapped axis first. Every result leads with that axis.
        on_cpu: What runs on the CPU, if not the definition.
        derivative: What is differentiated, if not the definition.
        transposed: If it is linear in its last arrays: from a list of all its arrays and the slopes
            in its results, to the slopes in those last arrays.
        brief: Replaces `on_cpu` if only the first result is read. The others may hold anything.
    """

    definition: Function
    mapped: Function
    on_cpu: Function | None = None
    derivative: Function | None = None
    transposed: Function | None = None
    brief: Function | None = None

    def __call__(self, *arrays: Any) -> Any:
        """Apply it."""
        traced, shapes = jax.make_jaxpr(self.on_cpu or self.definition, return_shape=True)(*arrays)
        brief = self.brief and Traced(jax.make_jaxpr(self.brief)(*arrays))
        results = _staged.bind(*arrays, versions=self, traced=Traced(traced, brief))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)


def with_shortcut(definition: Function, on_cpu: Function) -> Function:
    """`definition`, computed by `on_cpu` on a CPU. Derivatives of every order take `definition`.

    A `custom_jvp` cannot promise that: differentiating a scan drops the rules inside it.
    """

    def mapped(flags: list[bool], *arrays: jax.Array) -> Any:
        axes = tuple(0 if flag else None for flag in flags)
        return with_shortcut(jax.vmap(definition, axes), jax.vmap(on_cpu, axes))(*arrays)

    def function(*arrays: jax.Array) -> Any:
        return Staged(definition, mapped, on_cpu, derivative)(*arrays)

    # Beside a derivative, too, the value comes from the shortcut.
    derivative = jax.custom_jvp(function)
    derivative.defjvp(lambda at, changes: (function(*at), jax.jvp(definition, at, changes)[1]))
    return function


class Traced:
    """The version for the CPU. JAX would transform a bare jaxpr as that of a plain call."""

    def __init__(self, jaxpr: Any, brief: Any = None) -> None:
        self.jaxpr, self.brief = jaxpr, brief


def _flat(function: Function) -> Function:
    return lambda *arrays: jax.tree.leaves(function(*arrays))


def _run(*arrays: jax.Array, **params: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(lambda *arrays: _staged.bind(*arrays, **params))(*arrays)


def _types(*_: Any, versions: Staged, traced: Traced) -> Any:
    return traced.jaxpr.out_avals, traced.jaxpr.effects


def _lowering(cpu: bool) -> Function:
    def lower(context: Any, *values: Any, versions: Staged, traced: Traced) -> Any:
        ready = cpu or versions.on_cpu is None
        function = jaxpr_as_fun(traced.jaxpr) if ready else _flat(versions.definition)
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
    primals: Sequence[Any], tangents: Sequence[Any], versions: Staged, traced: Traced
) -> Any:
    function = _flat(versions.derivative or versions.definition)
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def of_moving(values: dict[int, jax.Array]) -> Any:
        return function(*(values.get(i, primal) for i, primal in enumerate(primals)))

    results, changes = jax.jvp(of_moving, ({i: primals[i] for i in moving},), (moving,))
    return results, [
        ad.Zero(jax.typeof(x).to_tangent_aval()) if t.dtype == jax.dtypes.float0 else t
        for x, t in zip(results, changes, strict=True)
    ]


def _transpose(slopes: Sequence[Any], *arrays: Any, versions: Staged, **_: Any) -> Any:
    if versions.transposed is None:
        raise NotImplementedError("this function is not linear, and so has no transpose")
    found = _flat(versions.transposed)(arrays, *map(ad.instantiate_zeros, slopes))
    pairs = zip(arrays, [None] * (len(arrays) - len(found)) + found, strict=True)
    return [slope if ad.is_undefined_primal(x) else None for x, slope in pairs]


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
