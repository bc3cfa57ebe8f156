"""The i.i.d. Rayleigh channel."""

from dataclasses import dataclass

import jax

from mpmht_jax.signals.draws import complex_normal


@dataclass(frozen=True)
class Rayleigh:
    """Independent circular Gaussian entries of power 1."""

    def __call__(self, key: jax.Array, shape: tuple[int, int, int]) -> jax.Array:
        """Draw `h[draws, Nr, Nt]`."""
        return complex_normal(key, shape)
