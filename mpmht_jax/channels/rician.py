"""A direct path on top of Rayleigh fading."""

import math
from dataclasses import dataclass
from functools import partial

import jax

from ldpc.runtime.checks import check_choice, check_number
from mpmht_jax.channels.antennas import line_of_sight
from mpmht_jax.signals.draws import complex_normal


@dataclass(frozen=True)
class Rician:
    """`h = sqrt(K / (K + 1)) d + sqrt(1 / (K + 1)) g`, with new angles for `d` in every draw.

    Attributes:
        k_db: The K-factor in dB: direct power over scattered power.
        direct: `shared`, one plane wave between two arrays, so that `d` has rank one; or
            `separate`, a direction of arrival per stream, as from users in different places.
    """

    k_db: float = 10.0
    direct: str = "shared"

    def __post_init__(self) -> None:
        check_number("k_db", self.k_db, -200, 200)
        check_choice("direct", self.direct, ("shared", "separate"))

    @partial(jax.jit, static_argnums=(0, 2))
    def __call__(self, key: jax.Array, shape: tuple[int, int, int]) -> jax.Array:
        """Draw `h[draws, Nr, Nt]`."""
        direct_key, scattered_key = jax.random.split(key)
        k = 10 ** (self.k_db / 10)
        direct = line_of_sight(direct_key, shape, separate=self.direct == "separate")
        return (math.sqrt(k) * direct + complex_normal(scattered_key, shape)) / math.sqrt(k + 1)
