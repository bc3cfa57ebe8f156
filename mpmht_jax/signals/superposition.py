"""From bits to received samples in one step: the mapper, the channel's product and the noise."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.backend import dispatch
from ldpc.runtime.kernels.library import call_kernel
from ldpc.runtime.programs import compiled
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.modulation import Constellation, modulate


@compiled
def superpose(
    sizes: tuple[int, ...], bits: jax.Array, h: jax.Array, thermal: jax.Array, sigma: jax.Array
) -> jax.Array:
    """`y = h x + sigma thermal` for one frame, `[draws, held, Nr]`.

    Args:
        sizes: The bits per symbol of each stream.
        bits: `[vectors, total bits]`, which start over if the last draw is held beyond them.
        h: `[draws, Nr, Nt]`, with the streams' amplitudes.
        thermal: `[draws, held, Nr]`.
        sigma: The amplitude of the noise.
    """
    frame = (x[None] for x in (bits, h, thermal, sigma))
    return dispatch(partial(_reference, sizes), partial(_kernel, sizes), *frame)[0]


def _reference(
    sizes: tuple[int, ...], bits: jax.Array, h: jax.Array, thermal: jax.Array, sigma: jax.Array
) -> jax.Array:
    frames, draws, held, _ = thermal.shape
    x = modulate(bits, sizes).astype(h.dtype)
    x = jnp.concatenate([x, x[:, : draws * held - x.shape[1]]], axis=1)
    x = x.reshape(frames, draws, held, 1, len(sizes))
    return (h[:, :, None] * x).sum(-1) + scaled(thermal, sigma[:, None, None, None])


def _kernel(sizes: tuple[int, ...], *frames: jax.Array) -> jax.Array:
    points = np.concatenate([Constellation(bits).points for bits in sizes]).astype(np.complex64)
    result = jax.ShapeDtypeStruct(frames[2].shape, np.complex64)
    return call_kernel("superpose", [result], *frames, np.array(sizes, np.int32), points)[0]
