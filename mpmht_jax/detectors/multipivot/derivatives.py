"""Hands a detector's gradients to a kernel, and its other derivatives to its JAX rules."""

from collections.abc import Callable
from functools import partial

import jax

from ldpc.runtime.backend import dispatch, use_backend
from mpmht_jax.detectors.driver.base import Found
from mpmht_jax.detectors.driver.inputs import Inputs
from mpmht_jax.detectors.multipivot.kernel import Search, reverse_kernel

Run = Callable[[Inputs], Found]


def with_kernel_derivatives(run: Run, retrace: Run, search: Search) -> Run:
    """`run`, with the derivatives of `retrace`, and gradients from the kernel of `search`."""

    def llr(inputs: Inputs) -> jax.Array:
        return retrace(inputs).llr

    def forward(inputs: Inputs, changes: Inputs) -> jax.Array:
        return jax.jvp(llr, (inputs,), (changes,))[1]

    def reverse(inputs: Inputs, gradients: jax.Array) -> Inputs:
        return jax.vjp(llr, inputs)[1](gradients)[0]

    # JAX calls these two after the detector's own choice of back end has ended.
    @use_backend("kernel")
    def transposed(inputs: Inputs, gradients: jax.Array) -> Inputs:
        return dispatch(reverse, partial(reverse_kernel, search), inputs, gradients)

    @use_backend("kernel")
    def differentiate(primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[Found, Found]:
        found = run(*primals)
        change = dispatch(forward, None, *primals, *tangents, transposed=transposed)
        return found, jax.custom_derivatives.zero_from_primal(found)._replace(llr=change)

    function = jax.custom_jvp(run)
    function.defjvp(differentiate)
    return function
