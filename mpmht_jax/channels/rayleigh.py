"""The i.i.d. Rayleigh channel."""

from dataclasses import dataclass

import jax

from mpmht_jax.channels.base import ChannelModel, Shape
from mpmht_jax.signals.draws import complex_normal


@dataclass(frozen=True)
class Rayleigh(ChannelModel):
    """Independent circular Gaussian entries of power 1."""

    def draw(self, key: jax.Array, shape: Shape) -> jax.Array:
        """Draw `h[draws, Nr, Nt]`."""
        return complex_normal(key, shape)
