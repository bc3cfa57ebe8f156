"""The regularised linear filter behind `LMMSE` and `ZF`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ldpc.runtime.fusion import materialized
from mpmht_jax.signals.loops import short_scan
from mpmht_jax.signals.planes import Planes, total
from mpmht_jax.signals.triangular import Factor, augment, gram_schmidt


class LinearFilter(NamedTuple):
    """The filter (hᴴh + λI)⁻¹hᴴ, kept as a factor so that the condition number is not squared.

    Attributes:
        factor: The QR factor of h stacked on √λ·I.
        inverse: The inverse of its `r`, `[Nt, Nt, T]`.
        regulariser: λ, `[T]`.
    """

    factor: Factor
    inverse: Planes
    regulariser: jax.Array

    def estimate(self, y: Planes) -> Planes:
        """The filter's output `[Nt, T]`, which is biased towards zero."""
        z, _ = self.factor.rotate(y)
        return (self.inverse * z[None]).sum(1)

    def equalise(self, y: Planes, noise: jax.Array) -> tuple[Planes, jax.Array]:
        """The `matched` output and the `precision` of each stream, for `RealAxes.demap`."""
        spread = total(self.inverse.abs2(), 1)
        gain = jnp.maximum(1 - self.regulariser[None] * spread, 0)
        error = noise[None] * spread
        return self.estimate(y) / error, gain / error


def gram_matrix(a: Planes) -> Planes:
    """aᴴa `[n, n, T]` of `a[rows, n, T]`."""

    def add(gram: Planes, row: Planes) -> tuple[Planes, None]:
        row = materialized(row)
        return gram + row[:, None].conj() * row[None], None

    zeros = jnp.zeros((a.shape[1], *a.shape[1:]), a.re.dtype)
    return short_scan(add, Planes(zeros, zeros), a)[0]


def linear_filter(h: Planes, regulariser: jax.Array) -> LinearFilter:
    """Factorise `h[Nt, Nt, T]` with a positive `regulariser[T]`."""
    factor = gram_schmidt(augment(h, regulariser))
    # The lower block of q times r is √λ·I.
    inverse = factor.q[h.shape[0] :] * jax.lax.rsqrt(regulariser)[None, None]
    return LinearFilter(factor, inverse, regulariser)
