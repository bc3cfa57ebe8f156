"""The call of the C++ kernel behind `MPMHT` and `SoftMPMHT`."""

from collections.abc import Sequence

import jax
import numpy as np

from ldpc.runtime.kernels.library import call_kernel


def multi_pivot_kernel(
    y: jax.Array,
    h: jax.Array,
    noise: jax.Array,
    prior: jax.Array | None,
    *,
    sizes: Sequence[int],
    orders: np.ndarray | int,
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
        log_sum: Whether to sum over the distinct paths, and not take the best.
        soft: Whether to add soft feedback, which needs sorted orders.
        llr_only: Whether to leave out the ranks and the agreement.
        by_order: Whether each order's costs of a 0 and of a 1 follow them.
    """
    table = orders if isinstance(orders, np.ndarray) else np.zeros((orders, 0))
    count = 1 if llr_only else 3 + 2 * len(table) * by_order
    return call_kernel(
        "multi_pivot",
        [jax.ShapeDtypeStruct((*y.shape[:2], sum(sizes)), np.float32)] * count,
        *(np.array(sizes, np.int32), table.astype(np.int32), y, h, noise),
        *([] if prior is None else [prior]),
        sorted=table is not orders,
        prior=prior is not None,
        log_sum=log_sum,
        soft=soft,
        llr_only=llr_only,
        by_order=by_order,
    )
