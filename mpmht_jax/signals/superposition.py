"""From bits to received samples in one step: the mapper, the channel's product and the noise."""

import jax
import jax.numpy as jnp

from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.modulation import modulate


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
    draws, held, _ = thermal.shape
    x = modulate(bits, sizes).astype(h.dtype)
    x = jnp.concatenate([x, x[: draws * held - len(x)]]).reshape(draws, held, 1, len(sizes))
    return (h[:, None] * x).sum(-1) + scaled(thermal, sigma)
