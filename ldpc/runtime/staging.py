"""Keeps a function whole until it is lowered, so that it can still be chosen and mapped."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax

from ldpc.runtime import internals
from ldpc.runtime.layout import is_cpu_program

Function = Callable[..., Any]


@dataclass(frozen=True)
class Staged:
    """Versions of one function from arrays to a pytree. None closes over a traced value.

    Attributes:
        reference: What it computes.
        mapped: Called by `vmap` with a flag per array and the arrays, the flagged ones with the
            mapped axis first. Every result leads with that axis.
        on_cpu: What runs on the CPU, if not the reference.
        derivative: What is differentiated, if not the reference.
        transposed: If it is linear in its last arrays: from a list of all its arrays and the
            gradients in its results, to the gradients in those last arrays.
        brief: Replaces `on_cpu` if only the first result is read. The others may hold anything.
        differentiate: Takes over `jvp`, for a derivative that must itself stay whole.
    """

    reference: Function
    mapped: Function
    on_cpu: Function | None = None
    derivative: Function | None = None
    transposed: Function | None = None
    brief: Function | None = None
    differentiate: Function | None = None

    def __call__(self, *arrays: Any) -> Any:
        """Apply it."""
        primitive = internals.optional("staged_primitive")
        return primitive.bind(self, *arrays) if primitive else self.plainly(*arrays)

    def jvp(self, primals: Sequence[Any], tangents: dict[int, Any]) -> Any:
        """`jax.jvp` in the arrays whose places are the keys of `tangents`."""
        if self.differentiate:
            return self.differentiate(primals, tangents)
        function = self.derivative or self.reference

        def of_moving(values: dict[int, jax.Array]) -> Any:
            return function(*(values.get(i, primal) for i, primal in enumerate(primals)))

        return jax.jvp(of_moving, ({i: primals[i] for i in tangents},), (tangents,))

    def plainly(self, *arrays: Any) -> Any:
        """Apply the reference by JAX's public rules alone. `mapped` then serves no derivative."""

        def mapped(_: int, flags: list[bool], *arrays: Any) -> Any:
            results = self.mapped(flags, *arrays)
            return results, jax.tree.map(lambda _: True, results)

        def differentiate(primals: Any, tangents: Any) -> Any:
            zero = jax.custom_derivatives.SymbolicZero
            moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, zero)}
            return self.jvp(primals, moving)

        folded = jax.custom_batching.custom_vmap(self.reference)
        folded.def_vmap(mapped)
        function = jax.custom_jvp(lambda *arrays: folded(*arrays))
        function.defjvp(differentiate, symbolic_zeros=True)
        return function(*arrays)


def with_shortcut(reference: Function, on_cpu: Function) -> Function:
    """`reference`, computed by `on_cpu` on a CPU. Derivatives of every order take `reference`.

    Use it only inside a `Staged`. Elsewhere, differentiating a scan could drop the rule.
    """
    if not is_cpu_program():
        return reference
    function = jax.custom_jvp(on_cpu)
    function.defjvp(partial(jax.jvp, reference))
    return function
