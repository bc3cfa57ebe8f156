"""Arrays as callers hand them over: checked, and safe from being overwritten."""

from typing import Any

import jax
import numpy as np


def binary(bits: Any) -> None:
    """Require zeros and ones of an array or list on the host. JAX arrays are not read back."""
    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(bits)):
        values = np.asarray(bits)
        if (wrong := values[(values != 0) & (values != 1)]).size:
            raise ValueError(f"bits holds the value {wrong[0]}; pass only zeros and ones")


def detached(values: Any) -> Any:
    """`values`, or a copy if it is a NumPy array.

    JAX may share such an array's memory and read it only after the call has returned, by when the
    caller may have overwritten it.
    """
    return values.copy() if isinstance(values, np.ndarray) else values


def frames(name: str, values: Any, letter: str, length: int) -> jax.Array | np.ndarray:
    """Return `values` as an array whose last axis has the code's `length`."""
    array = values if isinstance(values, jax.Array) else detached(np.asarray(values))
    if array.shape[-1:] != (length,):
        raise ValueError(
            f"{name} has shape {array.shape}, but the code has {letter}={length}; "
            f"pass an array of shape [..., {length}]"
        )
    return array
