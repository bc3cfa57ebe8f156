"""The calls of the C++ kernels behind `MPMHT` and `SoftMPMHT`, for values and for gradients."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.backend import dispatch, use_backend
from ldpc.runtime.kernels.library import call_kernel
from mpmht_jax.detectors.driver.base import TileDetection
from mpmht_jax.detectors.driver.inputs import Inputs


class Search(NamedTuple):
    """The options of `multi_pivot_kernel` that the derivatives have too."""

    sizes: Sequence[int]
    orders: np.ndarray | int
    soft: bool = False
    window: int | None = None


def multi_pivot_kernel(
    y: jax.Array,
    h: jax.Array,
    noise: jax.Array,
    prior: jax.Array | None,
    *,
    sizes: Sequence[int],
    orders: np.ndarray | int,
    window: int | None = None,
    log_sum: bool = False,
    soft: bool = False,
    llr_only: bool = False,
    by_order: bool = False,
) -> Sequence[jax.Array]:
    """Return the LLRs, ranks and agreement `[C, V, total bits]` of C channels held for V vectors.

    Args:
        y: `[C, V, Nr]`.
        h: `[C, Nr, Nt]`.
        noise: `[C]`.
        prior: `[C, V, total bits]`, or None.
        sizes: The bits per symbol of each stream.
        orders: A table `[orders, Nt]`, or the number of pivots of sorted orders.
        window: The levels on each axis of a pivot; None for all. Nothing is clipped here, so
            without soft feedback a bit with no competitor has an infinite LLR.
        log_sum: Whether to sum over the distinct paths, and not take the best.
        soft: Whether to add soft feedback, which needs sorted orders.
        llr_only: Whether to leave out the ranks and the agreement.
        by_order: Whether each order's costs of a 0 and of a 1 follow them.
    """
    count = 1 if llr_only else 3 + 2 * len(_table(orders)) * by_order
    return _call(
        "multi_pivot",
        Search(sizes, orders, soft, window),
        [jax.ShapeDtypeStruct((*y.shape[:2], sum(sizes)), np.float32)] * count,
        Inputs(y, h, noise, prior),
        log_sum=log_sum,
        llr_only=llr_only,
        by_order=by_order,
    )


def reverse_kernel(search: Search, inputs: Inputs, gradients: jax.Array) -> Inputs:
    """From `gradients[C, V, total bits]` in the LLRs to those in the inputs, with all pivots."""
    each = _by_vector(inputs)
    results = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in jax.tree.leaves(each)]
    found = _call("multi_pivot_reverse", search, results, each, jax.lax.collapse(gradients, 0, 2))
    y, h, noise, *prior = (x.reshape(inputs.y.shape[:2] + x.shape[1:]) for x in found)
    return Inputs(y, h.sum(1), noise.sum(1), *prior)


def _by_vector(inputs: Inputs) -> Inputs:
    """Merge the axes C and V, with a copy of its channel for each vector."""
    h, noise = (jnp.repeat(x[:, None], inputs.y.shape[1], 1) for x in (inputs.h, inputs.noise))
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), inputs._replace(h=h, noise=noise))


def _table(orders: np.ndarray | int) -> np.ndarray:
    return np.asarray(np.zeros((orders, 0)) if isinstance(orders, int) else orders, np.int32)


def _call(
    name: str, search: Search, results: list, inputs: Inputs, more: object = (), **options: bool
) -> Sequence[jax.Array]:
    return call_kernel(
        name,
        results,
        *(np.array(search.sizes, np.int32), _table(search.orders)),
        *jax.tree.leaves((inputs, more)),
        sorted=isinstance(search.orders, int),
        prior=inputs.prior is not None,
        soft=search.soft,
        window=search.window or 0,
        **options,
    )


Run = Callable[[Inputs], TileDetection]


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
    def differentiate(
        primals: tuple[Inputs], tangents: tuple[Inputs]
    ) -> tuple[TileDetection, TileDetection]:
        found = run(*primals)
        change = dispatch(forward, None, *primals, *tangents, transposed=transposed)
        return found, jax.custom_derivatives.zero_from_primal(found)._replace(llr=change)

    function = jax.custom_jvp(run)
    function.defjvp(differentiate)
    return function
