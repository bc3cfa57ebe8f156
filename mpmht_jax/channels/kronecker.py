"""Rayleigh fading with correlated antennas."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import toeplitz

from mpmht_jax.channels.antennas import UNSAID, at_level, checked_level, correlate
from mpmht_jax.channels.base import ChannelModel, Shape
from mpmht_jax.core.part import real
from mpmht_jax.signals.draws import complex_normal


@dataclass(frozen=True)
class Kronecker(ChannelModel):
    """`h = Rr^½ g Rt^½` for an i.i.d. `g`. Give a `level`, or `rx` and `tx`.

    Attributes:
        level: The 3GPP level `low`, `medium`, `medium-a` or `high`.
        direction: `downlink` or `uplink`: which end of a `level` is the base station. A slot has
            its own.
        rx: Exponential correlation at the receiver, `Rr[i, j] = rx ** |i - j|`, from 0 to 1.
        tx: The same at the transmitter. An end that is left out is uncorrelated.
    """

    level: str | None = None
    direction: str = UNSAID
    rx: float | None = real(None, 0, 1)
    tx: float | None = real(None, 0, 1)

    def __post_init__(self) -> None:
        exponential = self.rx is not None or self.tx is not None
        if exponential == (self.level is not None) or not isinstance(self.level, str | None):
            raise ValueError(
                f"level={self.level!r}, rx={self.rx!r}, tx={self.tx!r} is not a Kronecker channel; "
                "give either a 3GPP level such as medium, or coefficients such as rx=0.7 and tx=0.3"
            )
        super().__post_init__()
        level, direction = checked_level("low" if exponential else str(self.level), self.direction)
        self._set("level", None if exponential else level)
        self._set("direction", direction)

    def draw(self, key: jax.Array, shape: Shape) -> jax.Array:
        """Draw `h[draws, Nr, Nt]`."""
        white = complex_normal(key, shape)
        if self.level is not None:
            return at_level(white, self.level, self.direction)
        roots = (
            np.eye(size) if r is None else _exponential_root(jnp.asarray(r, float), size)
            for r, size in zip((self.rx, self.tx), shape[1:], strict=True)
        )
        return correlate(white, *roots)


def _exponential(r: jax.Array, size: int) -> jax.Array:
    """`R[i, j] = r ** |i - j|`, by products, whose derivatives hold at r = 0 too."""
    powers = jnp.cumprod(jnp.full(size, r).at[0].set(1))
    return powers[toeplitz(np.arange(size, dtype=np.int32))]


def _spectrum(r: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    """The eigenvectors and eigenvalues of the root of R.

    They come from the Cholesky factor, which is known. R itself would lose half the digits.
    """
    r = jax.lax.stop_gradient(jnp.clip(jnp.nan_to_num(r), 0, 1))
    columns = jnp.full(size, jnp.sqrt((1 - r) * (1 + r))).at[0].set(1)
    vectors, values, _ = jnp.linalg.svd(jnp.tril(_exponential(r, size)) * columns[None])
    return vectors, values


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _exponential_root(r: jax.Array, size: int) -> jax.Array:
    """The symmetric square root `[size, size]` of R."""
    vectors, values = _spectrum(r, size)
    return _product(vectors * values[None], vectors.T)


@_exponential_root.defjvp
def _(size: int, primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[Any, Any]:
    # S dS + dS S = dR. Unlike the derivative of an SVD, that holds at equal eigenvalues.
    root, (vectors, values) = _exponential_root(*primals, size), _spectrum(*primals, size)
    sums = values[:, None] + values[None]

    def solve(_: Any, x: jax.Array) -> jax.Array:
        inner = _product(vectors.T, x, vectors) / jnp.where(sums > 0, sums, jnp.inf)
        return _product(vectors, inner, vectors.T)

    change = jax.jvp(partial(_exponential, size=size), primals, tangents)[1]
    return root, jax.lax.custom_linear_solve(
        lambda x: _product(root, x) + _product(x, root), change, solve, symmetric=True
    )


def _product(*matrices: jax.Array) -> jax.Array:
    return jnp.linalg.multi_dot(matrices, precision="highest")
