"""Chooses between the definition and the kernels, for values and for first derivatives."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from ldpc.codes.code import Code
from ldpc.decoding.fixed_point import saturated
from ldpc.decoding.kernel import Inputs, forward_kernel, propagate_kernel, reverse_kernel
from ldpc.decoding.propagation import Beliefs, Settings, propagate
from ldpc.decoding.rules import LIMIT
from ldpc.runtime.backend import dispatch


def beliefs(code: Code, settings: Settings, *inputs: jax.Array) -> Beliefs:
    """`propagate` for any LLRs. A frame with a NaN among them, or as its factor, gives NaN."""
    # On an accelerator, decoding once more for the derivative would be a waste.
    sloped = settings.layered and not settings.limits and jax.default_backend() == "cpu"
    return dispatch(
        partial(screened, partial(propagate, code, settings)),
        partial(propagate_kernel, code, settings),
        *inputs,
        derivative=partial(screened, _with_kernel_slopes(code, settings)) if sloped else None,
    )


def screened(decode: Callable, llr: jax.Array, factor: jax.Array, offset: jax.Array) -> Beliefs:
    """Call `decode` with finite inputs. A broken frame counts as erased, so it never converges."""
    broken = jnp.isnan(llr).any(1) | jnp.isnan(factor)
    llr = jnp.where(broken[:, None], 0, saturated(llr, LIMIT))
    found = decode(llr, jnp.where(broken, 0, factor), jnp.where(broken, 0, offset))
    return found._replace(posterior=jnp.where(broken[:, None], jnp.nan, found.posterior))


def _with_kernel_slopes(code: Code, settings: Settings) -> Callable[..., Beliefs]:
    """The derivative is dispatched too, so its own derivatives are those of the definition."""

    def posterior(*inputs: jax.Array) -> jax.Array:
        return propagate(code, settings, *inputs).posterior

    def forward(inputs: Inputs, _: jax.Array, changes: Inputs) -> jax.Array:
        return jax.jvp(posterior, inputs, changes)[1]

    def reverse(inputs: Inputs, _: jax.Array, slopes: jax.Array) -> Inputs:
        return jax.vjp(posterior, *inputs)[1](slopes)

    def differentiate(inputs: Inputs, changes: Inputs) -> tuple[Beliefs, Beliefs]:
        found = beliefs(code, settings, *inputs)
        change = dispatch(
            forward,
            partial(forward_kernel, code, settings),
            *(tuple(inputs), found.iterations, tuple(changes)),
            transposed=partial(dispatch, reverse, partial(reverse_kernel, code, settings)),
        )
        still = jax.custom_derivatives.zero_from_primal(found)
        return found, still._replace(posterior=change)

    function = jax.custom_jvp(lambda *inputs: beliefs(code, settings, *inputs))
    function.defjvp(differentiate)
    return function
