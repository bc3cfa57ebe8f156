"""A detector's arguments: checked, broadcast and flattened to one layout."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.runtime.arrays import detached
from ldpc.runtime.internals import is_traced
from mpmht_jax.signals.modulation import BitsPerSymbol, per_stream

MAX_STREAMS = 64


class Inputs(NamedTuple):
    """C channels, each held for V vectors.

    Attributes:
        y: Complex `[C, V, Nr]`.
        h: Complex `[C, Nr, Nt]`.
        noise: Real `[C]`.
        prior: Real `[C, V, total bits]`, or None.
    """

    y: jax.Array
    h: jax.Array
    noise: jax.Array
    prior: jax.Array | None = None


def checked_arrays(
    bits_per_symbol: BitsPerSymbol,
    y: ArrayLike,
    h: ArrayLike,
    noise: ArrayLike,
    prior: ArrayLike | None = None,
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array | None]:
    """Return the arguments as arrays, or raise a ValueError that names the one at fault."""
    given, y, h = noise, _numbers("y", y), _numbers("h", h)
    noise = _numbers("noise", noise, real=True)
    if h.ndim < 2 or y.ndim < 1 or y.shape[-1] != h.shape[-2] or h.shape[-2] == 0:
        raise ValueError(
            f"y has shape {y.shape} and h has shape {h.shape}; give y[..., Nr] and "
            "h[..., Nr, Nt] with the same number Nr ≥ 1 of receive antennas"
        )
    if not 1 <= h.shape[-1] <= MAX_STREAMS:
        raise ValueError(
            f"h has shape {h.shape}, so {h.shape[-1]} streams; give h[..., Nr, Nt] with 1 to "
            f"{MAX_STREAMS} streams on the last axis"
        )
    bits = sum(per_stream(bits_per_symbol, h.shape[-1]))
    # A traced noise has no value to look at; a negative one then gives NaN.
    if not any(is_traced(x) for x in jax.tree.leaves(given)):
        values = np.asarray(given)
        if _is_covariance(values, y.shape[-1]):
            raise ValueError(
                f"noise has shape {values.shape} and holds a covariance; call y, h = whiten(y, h, "
                "covariance) and give noise=1, or flatten the batch if these are its variances"
            )
        if (values < 0).any():
            raise ValueError(
                f"noise={np.nanmin(values):g} is negative; give the variance σ² of one complex "
                "sample, on a linear scale and not in dB"
            )
    if prior is not None:
        prior = _numbers("prior", prior, real=True)
        if prior.shape[-1:] != (bits,):
            raise ValueError(
                f"prior has shape {prior.shape}; give LLRs [..., {bits}], one per bit of a vector"
            )
    _check_growth(y, h, noise, prior)
    return y, h, noise, prior


def _is_covariance(noise: np.ndarray, antennas: int) -> bool:
    """Whether it ends in symmetric matrices with a dominant diagonal, as variances hardly do."""
    if antennas < 2 or noise.shape[-2:] != (antennas, antennas) or not noise.size:
        return False
    root = np.sqrt(abs(np.diagonal(noise, axis1=-2, axis2=-1)).astype(float))
    bound, apart = root[..., None] * root[..., None, :], ~np.eye(antennas, dtype=bool)
    # The margins allow for rounding, so that equal variances do not pass for a covariance.
    symmetric = np.isclose(noise, noise.swapaxes(-1, -2), rtol=1e-4, atol=0).all()
    return bool(symmetric and (abs(noise) < (1 - 1e-4) * bound)[..., apart].all())


def _check_growth(y: jax.Array, h: jax.Array, noise: jax.Array, prior: jax.Array | None) -> None:
    """Broadcasting would turn a covariance or a stray axis into further vectors."""
    batch, given = batch_shape(y, h, noise, prior), np.broadcast_shapes(y.shape[:-1], h.shape[:-2])
    # One vector at many noise levels or priors is a study, unless they look like antennas.
    suspect = math.prod(given) > 1 or y.shape[-1] in set(noise.shape) - {1}
    if suspect and math.prod(batch) > math.prod(given):
        shapes = f"noise {noise.shape}" + ("" if prior is None else f" and prior {prior.shape}")
        raise ValueError(
            f"y and h hold a batch of {given}, which would grow to {batch} with {shapes}; give "
            "one variance and prior for each vector, whiten a covariance or unequal antennas "
            f"first, or broadcast y to {(*batch, y.shape[-1])} if you mean this"
        )


def batch_shape(
    y: jax.Array, h: jax.Array, noise: jax.Array, prior: jax.Array | None = None
) -> tuple[int, ...]:
    """The shape that the arguments' leading axes broadcast to."""
    shapes = {"y": y.shape[:-1], "h": h.shape[:-2], "noise": noise.shape}
    if prior is not None:
        shapes["prior"] = prior.shape[:-1]
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"the batch axes do not broadcast: {found}; give y[..., Nr], h[..., Nr, Nt] and a "
            "noise variance that is a scalar or [...], with length 1 on any shared axis"
        ) from None


def sharing(batch: tuple[int, ...], h: jax.Array, noise: jax.Array) -> int:
    """How many vectors of `batch` have each channel and noise variance."""
    channels = math.prod(np.broadcast_shapes(h.shape[:-2], noise.shape))
    return max(math.prod(batch), 1) // max(channels, 1) or 1


def flatten(y: jax.Array, h: jax.Array, noise: jax.Array, prior: jax.Array | None = None) -> Inputs:
    """Merge the batch axes; the trailing ones along which `h` and `noise` are held become V."""
    batch = batch_shape(y, h, noise, prior)
    channels = np.broadcast_shapes(h.shape[:-2], noise.shape, (1,) * len(batch))
    split = max((axis + 1 for axis, size in enumerate(channels) if size != 1), default=0)
    channels = batch[:split] + channels[split:]
    count, held = math.prod(batch[:split]), math.prod(batch[split:])
    dtype = real_type(y, h)

    def per_vector(x: jax.Array) -> jax.Array:
        return jnp.broadcast_to(x, (*batch, x.shape[-1])).reshape(count, held, x.shape[-1])

    def as_complex(x: jax.Array) -> jax.Array:
        return x.astype(jnp.complex128 if dtype == jnp.float64 else jnp.complex64)

    return Inputs(
        per_vector(as_complex(y)),
        jnp.broadcast_to(as_complex(h), channels + h.shape[-2:]).reshape(count, *h.shape[-2:]),
        jnp.broadcast_to(noise.astype(dtype), channels).reshape(count),
        None if prior is None else per_vector(prior.astype(dtype)),
    )


def real_type(*arrays: jax.Array) -> type:
    """The precision to work in: double if any of `arrays` has it, and otherwise single."""
    with jax.numpy_dtype_promotion("standard"):
        common = jnp.result_type(jnp.result_type(*(x.real for x in arrays)), jnp.float32)
    return common.type


def _numbers(name: str, value: ArrayLike, *, real: bool = False) -> jax.Array:
    try:
        array = jnp.asarray(detached(value))
    except (TypeError, ValueError):
        raise ValueError(f"{name}={value!r:.60} is not numeric; give an array of numbers") from None
    if real and jnp.iscomplexobj(array):
        raise ValueError(
            f"{name} is complex, with shape {array.shape}; give real values (a noise covariance "
            "matrix goes through whiten first)"
        )
    return array
