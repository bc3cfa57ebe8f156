"""How hard a channel is to invert, measured on `A = hᴴh + σ²I` without a singular value."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.runtime.arrays import detached
from ldpc.runtime.layout import width
from mpmht_jax.core.tile_sizes import Work
from mpmht_jax.signals.loops import short_scan


@jax.jit
def stream_errors(h: ArrayLike, noise: ArrayLike) -> jax.Array:
    """The diagonal `[..., Nt]` of `tr(A) A⁻¹`: LMMSE error variances, up to a shared factor."""
    h, noise = jnp.asarray(h), jnp.asarray(noise)
    if h.ndim < 2 or 0 in h.shape[-2:]:
        raise ValueError(f"h has shape {h.shape}; it needs the axes [..., Nr, Nt]")
    batch, matrix = jnp.broadcast_shapes(h.shape[:-2], noise.shape), h.shape[-2:]
    count, real = math.prod(batch), np.float64 if h.real.dtype == np.float64 else np.float32
    numbers = 8 * matrix[1] * sum(matrix)
    size = min(width(Work.CONDITION, numbers * np.dtype(real).itemsize), max(count, 1))

    def tiles(x: jax.Array, item: tuple[int, ...]) -> jax.Array:
        x = jnp.broadcast_to(x.astype(real), batch + item).reshape(count, *item)
        return jnp.pad(x, [(0, -count % size)] + [(0, 0)] * len(item)).reshape(-1, size, *item)

    errors = jax.lax.map(
        lambda tile: _tile_errors(*(x.T for x in tile)).T,
        (tiles(h.real, matrix), tiles(h.imag, matrix), tiles(noise, ())),
    )
    return errors.reshape(-1, matrix[1])[:count].reshape(*batch, matrix[1])


def log_condition(h: ArrayLike, noise: ArrayLike) -> jax.Array:
    """ln κ `[...]` of `h[..., Nr, Nt]`, for the regularised κ = sqrt(tr A · tr A⁻¹) / Nt.

    κ is the Frobenius condition number of `h` stacked on `σI`, over its least value Nt. The result
    is 0 for orthogonal columns of equal power, finite for a singular channel, and unchanged when
    `h` and σ are scaled together.
    """
    errors = stream_errors(detached(h), detached(noise))
    return jnp.maximum(0.5 * jnp.log(errors.mean(-1) / errors.shape[-1]), 0)


def log_sinr(h: jax.Array, noise: jax.Array) -> jax.Array:
    """ln(1 + SINR) `[..., Nt]` of each stream behind an LMMSE filter, which is −ln(σ² A⁻¹)."""
    energy, errors = (h.real**2 + h.imag**2).sum((-2, -1)), stream_errors(h, noise)
    energy, noise = jnp.broadcast_arrays(energy, jnp.asarray(noise, energy.dtype))
    least = jnp.finfo(energy.dtype).eps ** 2  # as in `_tile_errors`
    share = jnp.fmax(noise / (energy + h.shape[-1] * noise), least)
    return -jnp.log(share[..., None] * errors)


def _tile_errors(re: jax.Array, im: jax.Array, noise: jax.Array) -> jax.Array:
    """`stream_errors` as `[Nt, T]`, for the columns `re + j im` of shape `[Nt, Nr, T]`.

    Gram-Schmidt on `h` stacked on `σI` keeps the digits that forming `hᴴh` would lose.
    """
    streams, antennas, _ = re.shape
    trace = (re**2 + im**2).sum((0, 1)) + streams * noise
    trace = jnp.where(trace == 0, 1, trace)
    # Rounding alone leaves this much energy in a column, so less noise cannot be told from it.
    noise = jnp.maximum(noise / trace, jnp.finfo(re.dtype).eps ** 2)[None]
    below = jnp.eye(streams, dtype=re.dtype)[..., None] * jnp.sqrt(noise)[None]
    scale = jax.lax.rsqrt(trace)[None, None]
    columns = jnp.concatenate([re * scale, below], 1), jnp.concatenate([im * scale, 0 * below], 1)

    def eliminate(columns: tuple[jax.Array, jax.Array], k: jax.Array) -> tuple[Any, jax.Array]:
        re, im = columns
        a, b = re[k][None], im[k][None]
        energy = a**2 + b**2
        norm = energy.sum(1, keepdims=True)
        c = (a * re + b * im).sum(1, keepdims=True) / norm
        d = (a * im - b * re).sum(1, keepdims=True) / norm
        # The lower block of Q is σR⁻¹, and A⁻¹ = R⁻¹R⁻ᴴ.
        return (re - c * a + d * b, im - c * b - d * a), (energy / norm)[0, antennas:]

    return short_scan(eliminate, columns, np.arange(streams))[1].sum(0) / noise
