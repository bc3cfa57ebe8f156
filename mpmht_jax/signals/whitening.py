"""Interference rejection combining: turn coloured noise into white noise of variance 1."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.runtime.arrays import detached
from ldpc.runtime.fusion import materialized
from ldpc.runtime.internals import is_traced
from ldpc.runtime.programs import compiled
from ldpc.runtime.ranges import Range
from ldpc.runtime.sharding import is_sharded, on_each_shard
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.planes import Planes

_LOADING = Range(0)


def whiten(
    y: ArrayLike, h: ArrayLike, covariance: ArrayLike, *, loading: float = 0.0
) -> tuple[jax.Array, jax.Array]:
    """Return `w y` and `w h`, where `w covariance wᴴ = I`. Detect them with `noise=1`.

    Batch axes broadcast, and a covariance that many vectors share is factorised once. It may be
    singular: each antenna's variance is raised by 2·Nr rounding errors, which in float32 limits
    the rejection of an interferer to 60 dB on 4 antennas and 51 dB on 32.

    Args:
        y: `[..., Nr]`.
        h: `[..., Nr, Nt]`.
        covariance: E[n nᴴ] of noise plus interference, `[..., Nr, Nr]`. One that is not Hermitian
            and positive semidefinite raises a ValueError; under `jit` it gives NaN.
        loading: This share of the mean diagonal is added to the diagonal. A covariance estimated
            from few samples needs some, or the directions it missed pass for free of noise.
    """
    loading = _LOADING.check("loading", loading)
    y, h, covariance = (jnp.asarray(detached(x)) for x in (y, h, covariance))
    _check_shapes(y.shape, h.shape, covariance.shape)
    white_y, white_h, unsound = _whiten(y, h, covariance, loading)
    if not is_traced(unsound) and unsound.any():
        where = f"[{', '.join(map(str, np.argwhere(unsound)[0]))}]" if unsound.ndim else ""
        raise ValueError(
            f"covariance{where} is not Hermitian and positive semidefinite; give E[n nᴴ], with "
            "the second factor conjugated"
        )
    return white_y, white_h


def whitening_filter(root: jax.Array, white: jax.Array) -> jax.Array:
    """The lower triangular `w[count, Nr, Nr]` that whitens `root rootᴴ + white I`.

    Gram-Schmidt on `rootᴴ` stacked on `√white I` never forms that covariance, in which the white
    part would drown in the rounding errors of a strong interferer.

    Args:
        root: `[count, Nr, any]`.
        white: `[count]`, positive.
    """
    size, scale = root.shape[1], jax.lax.rsqrt(white)[None, None]
    top = Planes.split(root.transpose(1, 2, 0)) * scale
    identity = jnp.eye(size, dtype=scale.dtype)[..., None] + 0 * top.re[:, :1]

    def eliminate(rows: Planes, k: jax.Array) -> tuple[Planes, Planes]:
        row = materialized(rows[k] * jax.lax.rsqrt(rows[k].abs2().sum(0, keepdims=True)))
        overlap = materialized((rows * row[None].conj()).map(lambda x: x.sum(1, keepdims=True)))
        return rows - overlap * row[None], row[-size:]

    # The row operations that make the rows orthonormal turn the identity into w.
    rows = Planes.concatenate([top, Planes.split(identity)], axis=1)
    w = jax.lax.scan(eliminate, rows, jnp.arange(size))[1] * scale
    return jax.lax.complex(w.re, w.im).transpose(2, 0, 1)


def _check_shapes(y: tuple[int, ...], h: tuple[int, ...], covariance: tuple[int, ...]) -> None:
    message = (
        f"y has shape {y}, h {h} and covariance {covariance}; give y[..., Nr], h[..., Nr, Nt] "
        "and covariance[..., Nr, Nr], with batch axes that broadcast"
    )
    if not y or not y[-1] or h[-2:-1] != y[-1:] or covariance[-2:] != 2 * y[-1:]:
        raise ValueError(message)
    try:
        given = np.broadcast_shapes(y[:-1], h[:-2])
        batch = np.broadcast_shapes(given, covariance[:-2])
    except ValueError:
        raise ValueError(message) from None
    if 1 < math.prod(given) < math.prod(batch):
        raise ValueError(
            f"y and h hold a batch of {given}, which would grow to {batch} with covariance "
            f"{covariance}; give one for each vector, or broadcast y to {batch + y[-1:]} if you "
            "mean this"
        )


@compiled
def _whiten(
    y: jax.Array, h: jax.Array, covariance: jax.Array, loading: float
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Whiten, and tell which finite covariances are no covariances."""
    if is_sharded(y, h, covariance):
        batch = np.broadcast_shapes(y.shape[:-1], h.shape[:-2], covariance.shape[:-2], (1,))
        arrays = [
            jnp.broadcast_to(x, batch + x.shape[-n:]) for x, n in ((y, 1), (h, 2), (covariance, 2))
        ]
        return on_each_shard(lambda loading, arrays: _whiten(*arrays, loading), loading, arrays)
    with jax.numpy_dtype_promotion("standard"):
        eps = float(jnp.finfo(jnp.result_type(covariance, jnp.complex64)).eps)
        dtype = jnp.result_type(y, h, covariance, jnp.complex64)
    y, h, covariance = (x.astype(dtype) for x in (y, h, covariance))
    power = jnp.diagonal(covariance, axis1=-2, axis2=-1).real
    loaded = power + loading * power.mean(-1, keepdims=True)
    loudest = power.max(-1, keepdims=True)
    # A unit diagonal keeps the precision of antennas with very different gains. An antenna
    # with no noise at all gets the rounding error of the loudest.
    quiet = eps * jnp.sqrt(jnp.where(loudest > 0, loudest, 1))
    gain = 1 / jnp.where(loaded > 0, jnp.sqrt(jnp.where(loaded > 0, loaded, 1)), quiet)
    unit = scaled(scaled(covariance, gain[..., :, None]), gain[..., None, :])
    adjoint = unit.conj().swapaxes(-1, -2)
    hermitian = (abs(unit - adjoint) <= eps**0.5).all((-1, -2)) & (power >= 0).all(-1)

    def factorise(margin: jax.Array) -> tuple[jax.Array, jax.Array]:
        diagonal = jnp.eye(unit.shape[-1], dtype=bool).reshape(
            (1,) * (unit.ndim - 2) + unit.shape[-2:]
        )
        return _inverse_cholesky(
            jnp.where(
                diagonal, (1 + margin[..., None, None]).astype(unit.dtype), (unit + adjoint) / 2
            )
        )

    margin = jnp.full(hermitian.shape, 2 * unit.shape[-1] * eps, power.dtype)
    first = factorise(margin)
    # A singular covariance summed from many samples can be further below zero than that.
    wider = jnp.where(first[1], margin, 64 * margin)
    w, definite = jax.lax.cond(first[1].all(), lambda: first, lambda: factorise(wider))
    sound = hermitian & definite & _LOADING.holds(loading)
    w = jnp.where(sound[..., None, None], scaled(w, gain[..., None, :]), jnp.nan)

    # With no noise on any antenna, only the channel is left to set the scale.
    strongest = jax.lax.stop_gradient(abs(h).max((-1, -2), initial=0))
    silent, strongest = jnp.broadcast_arrays(loudest[..., 0] == 0, strongest)
    scale = jnp.where(silent & (strongest > 0), strongest, 1)[..., None]
    y = jnp.einsum("...ij,...j->...i", w, y, precision="highest")
    y = jnp.divide(*jnp.broadcast_arrays(y, scale.astype(y.dtype)))
    h = jnp.einsum("...ij,...jk->...ik", w, h, precision="highest")
    h /= scale[..., None].astype(h.dtype)
    return y, h, ~sound & jnp.isfinite(covariance).all((-1, -2))


def _inverse_cholesky(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The lower triangular `w` with `w matrix wᴴ = I`, and whether every pivot was positive."""
    size = matrix.shape[-1]
    flat = matrix.reshape(-1, size, size).transpose(1, 2, 0)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=flat.dtype)[..., None], flat.shape)

    def pivot_row(rows: Planes, k: jax.Array | int) -> Planes:
        pivot = rows.re[k, k]
        return rows[k] * jax.lax.rsqrt(jnp.where(pivot > 0, pivot, jnp.inf))[None]

    def eliminate(
        carry: tuple[Planes, Planes], k: jax.Array
    ) -> tuple[tuple[Planes, Planes], Planes]:
        rows, row = carry
        rows = rows - row[:size, None].conj() * row[None]
        return (rows, pivot_row(rows, k + 1)), row[size:]

    # The row operations that make the matrix triangular turn the identity into w.
    rows = Planes.split(jnp.concatenate([flat, identity], axis=1))
    _, w = jax.lax.scan(eliminate, (rows, pivot_row(rows, 0)), jnp.arange(size))
    definite = (jnp.diagonal(w.re) > 0).all(-1).reshape(matrix.shape[:-2])
    return jax.lax.complex(w.re, w.im).transpose(2, 0, 1).reshape(matrix.shape), definite
