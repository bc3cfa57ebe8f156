"""Rayleigh fading with correlated antennas."""

from dataclasses import dataclass

import jax
import numpy as np
from scipy.linalg import toeplitz

from ldpc.runtime.checks import check_number
from mpmht_jax.channels.antennas import checked_level, correlate, level_correlations
from mpmht_jax.signals.draws import complex_normal


@dataclass(frozen=True)
class Kronecker:
    """`h = Rr^½ g Rt^½` for an i.i.d. `g`. Give a `level`, or `rx` and `tx`.

    Attributes:
        level: The 3GPP level `low`, `medium`, `medium-a` or `high`.
        direction: `downlink` or `uplink`: which end of a `level` is the base station.
        rx: Exponential correlation at the receiver, `Rr[i, j] = rx ** |i - j|`, from 0 to 1.
        tx: The same at the transmitter. An end that is left out is uncorrelated.
    """

    level: str | None = None
    direction: str = "downlink"
    rx: float | None = None
    tx: float | None = None

    def __post_init__(self) -> None:
        exponential = {name: r for name, r in (("rx", self.rx), ("tx", self.tx)) if r is not None}
        if bool(exponential) == (self.level is not None) or not isinstance(self.level, str | None):
            raise ValueError(
                f"level={self.level!r}, rx={self.rx!r}, tx={self.tx!r} is not a Kronecker channel; "
                "give either a 3GPP level such as medium, or coefficients such as rx=0.7 and tx=0.3"
            )
        for name, r in exponential.items():
            check_number(name, r, 0, 1)
        level = checked_level("low" if self.level is None else self.level, self.direction)
        if not exponential:
            object.__setattr__(self, "level", level)

    def __call__(self, key: jax.Array, shape: tuple[int, int, int]) -> jax.Array:
        """Draw `h[draws, Nr, Nt]`."""
        _, antennas, streams = shape
        if self.level is None:
            receive = toeplitz(float(self.rx or 0) ** np.arange(antennas))
            transmit = toeplitz(float(self.tx or 0) ** np.arange(streams))
        else:
            receive, transmit = level_correlations(self.level, self.direction, antennas, streams)
        return correlate(complex_normal(key, shape), receive, transmit)
