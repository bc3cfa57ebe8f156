"""The zero-forcing detector."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from mpmht_jax.detectors.baselines.lmmse import LMMSE
from mpmht_jax.detectors.baselines.work import linear_cost
from mpmht_jax.detectors.driver.normalising import NOISE_FLOOR
from mpmht_jax.detectors.driver.operations import Cost
from mpmht_jax.signals.linear_filter import LinearFilter, linear_filter
from mpmht_jax.signals.planes import Planes


@dataclass(frozen=True)
class ZF(LMMSE):
    """Inverts the channel and demaps each stream by itself: the LMMSE filter for no noise.

    A stream that a singular channel does not let it isolate gets LLRs near zero.

    Attributes:
        combine: How a bit's points are merged: "max-log" or "log-sum".
    """

    def cost(self, receive: int, streams: int, prior: bool) -> Cost:
        """The filter and the demapper."""
        return linear_cost(receive, self.constellations(streams), self.combine, mmse=False)

    def prepare(self, h: Planes, noise: jax.Array) -> LinearFilter:
        """Compute the filter, regularised only at the level of rounding errors."""
        floor = (NOISE_FLOOR * jnp.finfo(noise.dtype).eps) ** 2
        return linear_filter(h, jnp.full_like(noise, floor))
