"""The linear minimum mean square error detector."""

from dataclasses import dataclass
from typing import ClassVar

import jax

from ldpc.runtime.checks import match_choice
from mpmht_jax.detectors.baselines.work import linear_cost
from mpmht_jax.detectors.driver.base import Found, TiledDetector
from mpmht_jax.detectors.driver.inputs import MAX_STREAMS
from mpmht_jax.detectors.driver.operations import Cost
from mpmht_jax.signals.demapping import COMBINE, RealAxes
from mpmht_jax.signals.linear_filter import LinearFilter, linear_filter
from mpmht_jax.signals.planes import Planes


@dataclass(frozen=True)
class LMMSE(TiledDetector):
    """Filters with (hᴴh + σ²I)⁻¹hᴴ, removes the bias, and demaps each stream by itself.

    Attributes:
        combine: How a bit's points are merged: "max-log" or "log-sum".
    """

    combine: str = "max-log"
    max_streams: ClassVar[int] = MAX_STREAMS

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("combine", match_choice("combine", self.combine, COMBINE))

    def cost(self, receive: int, streams: int, prior: bool) -> Cost:
        """The filter and the demapper."""
        return linear_cost(receive, self.constellations(streams), self.combine, mmse=True)

    def prepare(self, h: Planes, noise: jax.Array) -> LinearFilter:
        """Compute the filter."""
        return linear_filter(h, noise)

    def search(
        self, state: LinearFilter, y: Planes, noise: jax.Array, prior: jax.Array | None
    ) -> Found:
        """Equalise and demap, counting what is left of the other streams as Gaussian noise."""
        axes = RealAxes(self.constellations(y.shape[0]))
        return Found(axes.demap(*state.equalise(y, noise), self.combine))
