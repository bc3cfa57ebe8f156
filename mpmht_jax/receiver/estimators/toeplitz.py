"""Solving with the covariance of evenly spaced pilots, in O(K²) steps and with no library call.

A batch of `jnp.linalg` calls would do, but JAX can hang on those on a CPU.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.signals.broadcasting import like, scaled

dot = partial(jnp.matmul, precision="highest")


def whitener(column: jax.Array, white: jax.Array) -> jax.Array:
    """The lower triangular `w[..., K, K]` with `w (T + white I) wᴴ = I`, by Levinson's recursion.

    `T` is the Hermitian Toeplitz matrix whose first column is `column[..., K]`.
    """
    # The batch goes last, where a CPU finds it in vector lanes.
    lags = jnp.moveaxis(column, -1, 0).reshape(column.shape[-1], -1)
    unit = jnp.zeros_like(lags).at[0].set(1)

    def extend(last: Any, _: None) -> tuple[Any, jax.Array]:
        forward, backward, error = last
        shifted = jnp.pad(forward[:-1], ((1, 0), (0, 0)))
        reflection = scaled((shifted * lags).sum(0, keepdims=True), 1 / error)
        # No prediction beats the white part, whatever rounding says.
        less = jnp.maximum(error * (1 - energy(reflection[0])), white)
        longer = shifted - reflection * backward, backward - reflection.conj() * shifted, less
        return longer, scaled(forward, jax.lax.rsqrt(error))

    rows = jax.lax.scan(extend, (unit, unit, lags[0].real + white), length=len(lags))[1]
    return jnp.moveaxis(rows, -1, 0).reshape(*column.shape, len(lags))


def solved(w: jax.Array, z: jax.Array) -> jax.Array:
    """`wᴴ w z`, for `z[..., K, columns]`."""
    return dot(w.conj().mT, dot(w, z))


def inverse_spectrum(w: jax.Array, size: int) -> jax.Array:
    """`|w a|²` for the `size` waves `a[k] = exp(−2πj k d / size)`, from the last row of `w` alone.

    This is the Christoffel-Darboux formula.
    """
    row, count = w[..., -1, :], w.shape[-1]
    plain, ramped = (
        jnp.fft.fft(x, size) for x in (row, scaled(row, 2 * np.arange(count) - count + 2))
    )
    found = (plain.conj() * ramped).real
    return jnp.maximum(found, energy(plain) + like(jnp.finfo(found.dtype).tiny, found))


def energy(x: jax.Array) -> jax.Array:
    """`|x|²`, whose derivative is finite at 0."""
    return x.real**2 + x.imag**2
