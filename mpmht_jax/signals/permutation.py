"""A fixed permutation of the last axis, for which XLA's CPU gather would transpose twice."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.backend import dispatch
from ldpc.runtime.kernels.library import call_kernel


def permute(values: jax.Array, order: np.ndarray) -> jax.Array:
    """`values[..., order]`. Call it under jit."""
    kernel = partial(_kernel, order) if values.dtype in (jnp.uint8, jnp.float32) else None
    rows = values.reshape(-1, len(order))
    return dispatch(partial(_reference, order), kernel, rows).reshape(values.shape)


def _reference(order: np.ndarray, rows: jax.Array) -> jax.Array:
    return rows.at[:, order].get(unique_indices=True, mode="promise_in_bounds")


def _kernel(order: np.ndarray, rows: jax.Array) -> jax.Array:
    name = "permute_bytes" if rows.dtype == jnp.uint8 else "permute_floats"
    result = jax.ShapeDtypeStruct(rows.shape, rows.dtype)
    return call_kernel(name, [result], rows, order.astype(np.int32))[0]
