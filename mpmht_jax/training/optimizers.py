"""Stepping any optax optimiser, and recognising one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from mpmht_jax.core.own_parts import parameters
from mpmht_jax.core.tracing import outline

Evaluate = Callable[[Any], tuple[Any, Any]]
"""From `params` to the loss and its gradient, on the frames of one step."""


class _EvaluatesError(Exception):
    """The optimiser asks for the loss at further points."""


class Stepper:
    """Steps an optimiser: compiled, or in Python if it searches a line or takes a curvature."""

    def __init__(self, optimizer: Any) -> None:
        def refuse(_: Any) -> Any:
            raise _EvaluatesError

        self._optimizer, self._evaluates = optimizer, False
        self._compiled = jax.jit(lambda *given: _step(optimizer, *given, refuse))

    def __call__(
        self, params: Any, state: Any, loss: Any, gradient: Any, evaluate: Evaluate
    ) -> Any:
        """The next `params` and state."""
        if not self._evaluates:
            try:
                return self._compiled(params, state, loss, gradient)
            except _EvaluatesError:
                self._evaluates = True
        with jax.disable_jit():
            return _step(self._optimizer, params, state, loss, gradient, _as_function(evaluate))


def optimizer_program(optimizer: Any, params: Any) -> dict[str, Any]:
    """The digest of one step of a user's optimiser, on a made-up loss."""

    def bowl(params: Any) -> jax.Array:
        return (abs(ravel_pytree(params)[0]) ** 2).sum()

    def step(params: Any) -> Any:
        return _step(optimizer, params, optimizer.init(params), bowl(params), params, bowl)

    return outline(lambda step: step(jax.tree.map(jnp.ones_like, params)), step)


def _step(optimizer: Any, params: Any, *more: Any) -> Any:
    change, state = _update(optimizer, params, *more)
    return optax.apply_updates(params, change), state


def _update(
    optimizer: Any, params: Any, state: Any, loss: Any, gradient: Any, function: Any
) -> Any:
    """`update`, with each of optax's further arguments that it takes."""
    offered = {"value": loss, "grad": gradient, "obj_fn": function}
    # A line search refuses any argument that is neither its own nor that of the function.
    offered["value_fn"] = lambda params, obj_fn=None, grad_fn=None: function(params)
    offered["grad_fn"] = lambda params, _: jax.grad(function)(params)
    taken = parameters(optimizer.update)
    if not any(p.kind is p.VAR_KEYWORD for p in taken.values()):
        offered = {name: x for name, x in offered.items() if name in taken}
    return optimizer.update(gradient, state, params, **offered)


def _as_function(evaluate: Evaluate) -> Callable[[Any], jax.Array]:
    """The loss as a function that JAX can differentiate twice, at concrete points."""

    def at(params: Any) -> Any:
        with jax.disable_jit(False):
            return jax.tree.map(jnp.asarray, evaluate(params))

    @jax.custom_jvp
    def both(params: Any) -> Any:
        return at(params)

    @both.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        size = 1e-2 / jnp.maximum(abs(ravel_pytree(tangents)[0]).max(), 1e-30)
        ends = (at(optax.tree.add_scale(*primals, x, *tangents)) for x in (size, -size))
        return at(*primals), jax.tree.map(lambda a, b: (a - b) / (2 * size), *ends)

    def differentiate(primals: Any, tangents: Any) -> Any:
        loss, gradient = both(*primals)
        return loss, optax.tree.vdot(gradient, *tangents).real

    function = jax.custom_jvp(lambda params: at(params)[0])
    function.defjvp(differentiate)
    return function
