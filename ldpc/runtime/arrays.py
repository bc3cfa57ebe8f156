"""Arrays as callers hand them over: checked, and safe from being overwritten."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_array(value: Any) -> bool:
    """Whether `value` is a JAX array, traced or not, or a NumPy array of numbers."""
    numeric = isinstance(value, np.ndarray | np.generic) and value.dtype.kind not in "OSU"
    return numeric or isinstance(value, jax.Array)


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


def on_host(value: Any) -> np.ndarray:
    """A concrete array, or the words of a key, in NumPy."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    return np.asarray(value)


def checked_bits(bits: Any, k: int) -> jax.Array | np.ndarray:
    """An encoder's input `[..., k]`."""
    bits = _frames("bits", bits, "k", k)
    if bits.dtype.kind not in "biu":
        raise ValueError(f"bits has dtype {bits.dtype}; pass bool or integer zeros and ones")
    binary(bits)
    return bits


def checked_llr(llr: Any, n: int) -> jax.Array | np.ndarray:
    """A decoder's input `[..., n]`."""
    llr = _frames("llr", llr, "n", n)
    if not (jnp.issubdtype(llr.dtype, jnp.floating) or llr.dtype.kind == "i"):
        raise ValueError(f"llr has dtype {llr.dtype}; pass signed real values, ln P(0)/P(1)")
    return llr


def working_type(llr: jax.Array) -> type:
    """A decoder's precision: double for double LLRs, and otherwise single."""
    return jnp.float64 if llr.dtype == jnp.float64 else jnp.float32


def _frames(name: str, values: Any, letter: str, length: int) -> jax.Array | np.ndarray:
    """Return `values` as an array whose last axis has the code's `length`."""
    array = values if isinstance(values, jax.Array) else detached(np.asarray(values))
    if array.shape[-1:] != (length,):
        raise ValueError(
            f"{name} has shape {array.shape}, but the code has {letter}={length}; "
            f"pass an array of shape [..., {length}]"
        )
    return array
