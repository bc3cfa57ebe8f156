"""A channel that collapses to a single spatial path."""

from dataclasses import dataclass

import jax

from mpmht_jax.channels.antennas import mix
from mpmht_jax.channels.base import ChannelModel, Shape
from mpmht_jax.parts.part import real
from mpmht_jax.signals.draws import complex_normal


@dataclass(frozen=True)
class Keyhole(ChannelModel):
    """`h = sqrt(collapse) a bᵀ + sqrt(1 - collapse) g`, with i.i.d. Gaussian `a`, `b` and `g`.

    Attributes:
        collapse: The share of the power that passes through the keyhole. 0 is Rayleigh fading,
            and 1 is a pure keyhole, of rank one.
    """

    collapse: float = real(1.0, 0, 1)

    def draw(self, key: jax.Array, shape: Shape) -> jax.Array:
        """Draw `h[draws, Nr, Nt]`."""
        draws, antennas, streams = shape
        values = complex_normal(key, (draws, antennas + 1, streams + 1))
        a, b, g = values[:, 1:, :1], values[:, :1, 1:], values[:, 1:, 1:]
        return mix(self.collapse, a * b, 1 - self.collapse, g)
