"""A channel that collapses to a single spatial path."""

import math
from dataclasses import dataclass
from functools import partial

import jax

from ldpc.runtime.checks import check_number
from mpmht_jax.signals.draws import complex_normal


@dataclass(frozen=True)
class Keyhole:
    """`h = sqrt(collapse) a bᵀ + sqrt(1 - collapse) g`, with i.i.d. Gaussian `a`, `b` and `g`.

    Attributes:
        collapse: The share of the power that passes through the keyhole. 0 is Rayleigh fading,
            and 1 is a pure keyhole, of rank one.
    """

    collapse: float = 1.0

    def __post_init__(self) -> None:
        check_number("collapse", self.collapse, 0, 1)

    @partial(jax.jit, static_argnums=(0, 2))
    def __call__(self, key: jax.Array, shape: tuple[int, int, int]) -> jax.Array:
        """Draw `h[draws, Nr, Nt]`."""
        draws, antennas, streams = shape
        values = complex_normal(key, (draws, antennas + 1, streams + 1))
        a, b, g = values[:, 1:, :1], values[:, :1, 1:], values[:, 1:, 1:]
        return math.sqrt(self.collapse) * a * b + math.sqrt(1 - self.collapse) * g
