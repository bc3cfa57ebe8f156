"""Stepping any optax optimiser, and recognising one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from mpmht_jax.parts.own import parameters
from mpmht_jax.parts.tracing import outline
from mpmht_jax.simulation.sketches import sketch
from mpmht_jax.storage.fingerprint import rounded

Evaluate = Callable[[Any], tuple[Any, Any]]
"""From `params` to the loss and its gradient, on the frames of one step."""
_MOST_PROBED = 2**27  # weights times steps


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


def optimizer_probes(optimizer: Any, steps: int, params: Any) -> dict[str, Any]:
    """Where a user's optimiser takes `params` under made-up gradients, and its program."""

    def path(params: Any) -> jax.Array:
        def step(state: Any, time: jax.Array) -> tuple[Any, jax.Array]:
            gradient = jax.tree.map(lambda x: jnp.full_like(x, jnp.cos(time) + 0.5), params)

            def bowl(other: Any) -> jax.Array:
                away = ravel_pytree(other)[0] - ravel_pytree(state[0])[0]
                return 1 / (1 + time) + ((jnp.cos(time) + 0.5 + away / 2).conj() * away).real.sum()

            change, new = _update(optimizer, state[0], state[1], 1 / (1 + time), gradient, bowl)
            moved = ravel_pytree(change)[0].real
            return (optax.apply_updates(state[0], change), new), sketch(1e3 * moved[None])[0]

        times = jnp.arange(
            min(steps, _MOST_PROBED // ravel_pytree(params)[0].size + 1), dtype=float
        )
        moves = jax.lax.scan(step, (params, optimizer.init(params)), times)[1]
        return moves[:: -(-steps // 16)]

    traced = jax.jit(path).trace(params)
    return {
        "values": {"steps of the optimizer": rounded(traced.lower().compile()(params))},
        "programs": {"optimizer": outline(traced.jaxpr)},
    }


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
