"""A direct path on top of Rayleigh fading."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from ldpc.runtime.checks import match_choice
from mpmht_jax.channels.antennas import line_of_sight, mix
from mpmht_jax.channels.base import ChannelModel, Shape
from mpmht_jax.parts.part import real
from mpmht_jax.signals.draws import complex_normal, split_key


@dataclass(frozen=True)
class Rician(ChannelModel):
    """`h = sqrt(K / (K + 1)) d + sqrt(1 / (K + 1)) g`, with new angles for `d` in every draw.

    Attributes:
        k_db: The K-factor in dB: direct power over scattered power.
        direct: `shared`, one plane wave between two arrays, so that `d` has rank one; or
            `separate`, a direction of arrival per stream, as from users in different places.
    """

    k_db: float = real(10.0, -200, 200)
    direct: str = "shared"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("direct", match_choice("direct", self.direct, ("shared", "separate")))

    def draw(self, key: jax.Array, shape: Shape) -> jax.Array:
        """Draw `h[draws, Nr, Nt]`."""
        direct_key, scattered_key = split_key(key)
        k = jnp.asarray(10 ** (self.k_db / 10))
        direct = line_of_sight(direct_key, shape, separate=self.direct == "separate")
        return mix(k / (k + 1), direct, 1 / (k + 1), complex_normal(scattered_key, shape))
