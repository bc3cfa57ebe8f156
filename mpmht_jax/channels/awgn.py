"""The channel without fading or crosstalk."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from mpmht_jax.channels.base import ChannelModel, Shape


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
