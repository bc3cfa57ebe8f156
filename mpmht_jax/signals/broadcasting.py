"""Products that need no implicit promotion of rank or dtype, which users may have forbidden."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


def like(values: ArrayLike, other: jax.Array) -> jax.Array:
    """`values` with the dtype of `other`, and leading axes of length 1 up to its rank."""
    array = jnp.asarray(values).astype(other.dtype)
    return array.reshape((1,) * (other.ndim - array.ndim) + array.shape)


def scaled(values: jax.Array, gain: ArrayLike) -> jax.Array:
    """Real or complex `values` times a real `gain`, which broadcasts against their last axes."""
    factor = like(gain, values.real)
    if not jnp.iscomplexobj(values):
        return values * factor
    return jax.lax.complex(values.real * factor, values.imag * factor)


def amplitude(power: ArrayLike) -> jax.Array:
    """The square root, with a derivative of 0 at 0, where an infinite one would spoil the rest."""
    power = jnp.asarray(power)
    return jnp.where(power == 0, 0, jnp.sqrt(jnp.where(power == 0, 1, power)))
