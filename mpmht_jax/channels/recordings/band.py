"""The part of a ray-traced sample that frames use, and the power of its paths there."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import diric

from mpmht_jax.channels.grid import symbol_seconds


class Band(NamedTuple):
    """The resource elements of a frame's first transmission.

    Attributes:
        subcarriers: How many, around the middle one.
        spacing: Their distance in hertz.
        starts: A frame begins at any time step below this.
        symbols: How many OFDM symbols.
        pace: The time steps from one symbol to the next.
    """

    subcarriers: int
    spacing: float
    starts: int
    symbols: int = 1
    pace: float = 0

    @property
    def hertz(self) -> np.ndarray:
        """Each subcarrier's distance from the middle one."""
        return (np.arange(self.subcarriers) - self.subcarriers // 2) * self.spacing

    def step_shares(self, steps: int) -> np.ndarray:
        """How much of all frames each of the `steps` makes up."""
        late, before = np.modf(np.arange(self.symbols) * self.pace)
        index = np.concatenate([before, before + 1]).astype(int)
        one = np.bincount(index, np.concatenate([1 - late, late])) / self.symbols
        shares = np.convolve(one, np.ones(self.starts) / self.starts)
        return np.pad(shares, (0, steps))[:steps]

    def power(
        self, gains: np.ndarray, delays: np.ndarray, shifts: np.ndarray | None = None
    ) -> np.ndarray:
        """The mean of |h|² `[K, Nr, Nt]`, from values `[K, paths, Nr, Nt]` that broadcast.

        Paths that the band does not resolve interfere, so their powers do not add. The mean of
        each pair's beat is a Dirichlet kernel, whatever the number of subcarriers.
        """
        gains = gains * np.exp(-2j * np.pi * delays * self.hertz.mean())
        sweeps = [(2 * np.pi * self.spacing * delays, self.subcarriers)]
        if shifts is not None:
            angles = 2 * np.pi * symbol_seconds(self.spacing) * shifts
            gains = gains * np.exp(0.5j * (self.symbols - 1) * angles)
            sweeps.append((angles, self.symbols))
        total = (abs(gains) ** 2).sum(1)
        for path in range(1, gains.shape[1]):
            beats = math.prod(diric(x[:, :path] - x[:, path, None], n) for x, n in sweeps)
            earlier = np.einsum("kprt,kprt->krt", beats, gains[:, :path])
            total += 2 * (gains[:, path].conj() * earlier).real
        return total
