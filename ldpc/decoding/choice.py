"""Chooses between the reference and the kernels, for values and for gradients."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from ldpc.codes.code import Code
from ldpc.decoding.fixed_point import saturated
from ldpc.decoding.kernel import Inputs, propagate_kernel, reverse_kernel
from ldpc.decoding.propagation import Beliefs, Settings, propagate
from ldpc.decoding.rules import LIMIT
from ldpc.runtime.backend import dispatch


def beliefs(code: Code, settings: Settings, *inputs: jax.Array) -> Beliefs:
    """`propagate` for any LLRs. A frame with a NaN among them or its weights gives NaN."""
    # On an accelerator, decoding once more for the derivative would be a waste.
    differentiable = settings.layered and not settings.limits and jax.default_backend() == "cpu"
    return dispatch(
        partial(screened, settings, partial(propagate, code, settings)),
        partial(propagate_kernel, code, settings),
        *inputs,
        derivative=partial(screened, settings, _with_kernel_derivatives(code, settings))
        if differentiable
        else None,
    )


def screened(settings: Settings, decode: Callable, llr: jax.Array, weights: jax.Array) -> Beliefs:
    """Call `decode` with finite inputs. A broken frame counts as erased, so it never converges."""
    llr = jnp.where(jnp.isinf(llr), jnp.nan, llr) if settings.resumed else saturated(llr, LIMIT)
    broken = jnp.isnan(llr).any(1) | jnp.isnan(weights[:, 0, 0, 0])
    found = decode(
        *(jnp.where(broken.reshape(-1, *[1] * (x.ndim - 1)), 0, x) for x in (llr, weights))
    )
    return found._replace(posterior=jnp.where(broken[:, None], jnp.nan, found.posterior))


def _with_kernel_derivatives(code: Code, settings: Settings) -> Callable[..., Beliefs]:
    """The derivative is dispatched too, so its own derivatives are those of the reference."""

    def posterior(*inputs: jax.Array) -> jax.Array:
        return propagate(code, settings, *inputs).posterior

    def forward(inputs: Inputs, _: jax.Array, changes: Inputs) -> jax.Array:
        return jax.jvp(posterior, inputs, changes)[1]

    def reverse(inputs: Inputs, _: jax.Array, gradients: jax.Array) -> Inputs:
        return jax.vjp(posterior, *inputs)[1](gradients)

    def differentiate(inputs: Inputs, changes: Inputs) -> tuple[Beliefs, Beliefs]:
        found = beliefs(code, settings, *inputs)
        change = dispatch(
            forward,
            None,
            *(tuple(inputs), found.iterations, tuple(changes)),
            transposed=partial(dispatch, reverse, partial(reverse_kernel, code, settings)),
        )
        still = jax.custom_derivatives.zero_from_primal(found)
        return found, still._replace(posterior=change)

    function = jax.custom_jvp(lambda *inputs: beliefs(code, settings, *inputs))
    function.defjvp(differentiate)
    return function
