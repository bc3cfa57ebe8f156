"""Make any input harmless: finite, near 1 in size, square, and with some noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mpmht_jax.signals.planes import Planes
from mpmht_jax.signals.triangular import Factor, gram_schmidt

# The least noise amplitude, in rounding errors of the largest channel entry: −114 dB in float32.
NOISE_FLOOR = 16
# The largest sample, relative to the channel and the noise. Its square over the floor is finite.
SAMPLE_LIMIT = 2.0**24
# Stronger priors mean nothing more, and would cost the extrinsic LLRs their precision.
PRIOR_LIMIT = 1e4


class Frontend(NamedTuple):
    """What `condition_channel` did to a channel, so that its vectors can follow."""

    scale: jax.Array
    valid: jax.Array


def condition_channel(h: Planes, noise: jax.Array) -> tuple[Planes, jax.Array, Frontend]:
    """Turn `h[Nr, Nt, T]` and `noise[T]` into an equivalent pair, finite and near 1 in size."""
    valid = _finite(h).all((0, 1)) & jnp.isfinite(noise) & (noise >= 0)
    h = h.map(lambda x: jnp.where(valid[None, None], x, 0))
    noisy = valid & (noise > 0)
    sigma = jnp.where(noisy, jnp.sqrt(jnp.where(noisy, noise, 1)), 0)
    largest = jnp.maximum(jnp.maximum(abs(h.re), abs(h.im)).max((0, 1)), sigma)
    # LLRs do not depend on the scale, so no gradient needs to flow through it.
    scale = jax.lax.stop_gradient(jnp.where(largest > 0, largest, 1))
    h = h / scale[None, None]
    noise = jnp.maximum(sigma / scale, NOISE_FLOOR * jnp.finfo(noise.dtype).eps) ** 2
    return h, noise, Frontend(scale, valid)


def condition_vector(
    frontend: Frontend, y: Planes, prior: jax.Array | None
) -> tuple[Planes, jax.Array | None, jax.Array]:
    """Scale `y[Nr, T]` as its channel was, bound `prior[bits, T]`, and tell which T are valid."""
    valid = frontend.valid & _finite(y).all(0)
    if prior is not None:
        valid &= ~jnp.isnan(prior).any(0)
        prior = jnp.clip(jnp.where(valid[None], prior, 0), -PRIOR_LIMIT, PRIOR_LIMIT)
    y = y.map(lambda x: jnp.where(valid[None], x, 0)) / frontend.scale[None]
    return y.map(lambda x: jnp.clip(x, -SAMPLE_LIMIT, SAMPLE_LIMIT)), prior, valid


def square_channel(h: Planes) -> tuple[Planes, Factor | None]:
    """An equivalent `h[Nt, Nt, T]`, and the factor that a taller `h[Nr, Nt, T]` was reduced by."""
    receive, streams, _ = h.shape
    if receive > streams:
        reduction = gram_schmidt(h)
        return reduction.r, reduction
    return _pad_rows(h, streams), None


def square_vector(reduction: Factor | None, y: Planes, streams: int) -> Planes:
    """Turn `y[Nr, T]` into the `y[Nt, T]` of the square channel."""
    if reduction is not None:
        # What lies outside the channel's span adds the same to every metric.
        y, _ = reduction.rotate(y)
    return _pad_rows(y, streams)


def _finite(x: Planes) -> jax.Array:
    return jnp.isfinite(x.re) & jnp.isfinite(x.im)


def _pad_rows(a: Planes, rows: int) -> Planes:
    return a.map(lambda x: jnp.pad(x, [(0, rows - len(x))] + [(0, 0)] * (x.ndim - 1)))
