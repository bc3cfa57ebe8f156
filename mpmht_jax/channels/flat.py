"""The plain models of flat fading: Rayleigh, none, Rician and the keyhole."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from ldpc.runtime.checks import match_choice
from mpmht_jax.channels.antennas import line_of_sight, mix
from mpmht_jax.channels.base import ChannelModel, Shape
from mpmht_jax.core.part import real
from mpmht_jax.signals.draws import complex_normal, split_key


@dataclass(frozen=True)
class Rayleigh(ChannelModel):
    """Independent circular Gaussian entries of power 1."""

    def draw(self, key: jax.Array, shape: Shape) -> jax.Array:
        """Draw `h[draws, Nr, Nt]`."""
        return complex_normal(key, shape)


@dataclass(frozen=True)
class AWGN(ChannelModel):
    """`sqrt(Nt)` times the identity, so each stream has the SNR of a receive antenna."""

    def check(self, antennas: int, streams: int) -> None:
        """Require a square matrix."""
        if antennas != streams:
            raise ValueError(
                f"the AWGN channel needs one receive antenna per stream, not {antennas} for "
                f"{streams}; make them equal or use a fading channel"
            )

    def draw(self, key: jax.Array, shape: Shape) -> jax.Array:
        """Return `h[draws, Nr, Nt]`, whatever the key."""
        return jnp.broadcast_to(math.sqrt(shape[2]) * jnp.eye(shape[2], dtype=complex), shape)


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
