"""The channel without fading or crosstalk."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp


@dataclass(frozen=True)
class AWGN:
    """`sqrt(Nt)` times the identity, so each stream has the SNR of a receive antenna."""

    def __call__(self, key: jax.Array, shape: tuple[int, int, int]) -> jax.Array:
        """Return `h[draws, Nr, Nt]`, whatever the key."""
        _, antennas, streams = shape
        if antennas != streams:
            raise ValueError(
                f"the AWGN channel needs one receive antenna per stream, not {antennas} for "
                f"{streams}; make them equal or use a fading channel"
            )
        return jnp.broadcast_to(math.sqrt(streams) * jnp.eye(streams, dtype=complex), shape)
