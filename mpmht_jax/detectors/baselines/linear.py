"""The linear detectors, LMMSE and zero-forcing, and the paper's QR-ZF."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp

from ldpc.runtime.checks import match_choice
from ldpc.runtime.fusion import materialized
from mpmht_jax.detectors.baselines.cost import linear_cost, successive_cost
from mpmht_jax.detectors.driver.base import TiledDetector, TileDetection
from mpmht_jax.detectors.driver.inputs import MAX_STREAMS
from mpmht_jax.detectors.driver.normalising import NOISE_FLOOR
from mpmht_jax.detectors.driver.operations import Cost
from mpmht_jax.signals.demapping import COMBINE, RealAxes
from mpmht_jax.signals.linear_filter import LinearFilter, linear_filter
from mpmht_jax.signals.modulation import nearest_point
from mpmht_jax.signals.planes import Planes, diagonal_of
from mpmht_jax.signals.triangular import Factor, gram_schmidt, inverse_root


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
    ) -> TileDetection:
        """Equalise and demap, counting what is left of the other streams as Gaussian noise."""
        axes = RealAxes(self.constellations(y.shape[0]))
        return TileDetection(axes.demap(*state.equalise(y, noise), self.combine))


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


@dataclass(frozen=True)
class QRZF(TiledDetector):
    """Slices the last stream, cancels it, and goes on to the first. Streams are not sorted.

    The max-log LLRs take every cancellation to be right, so they are over-confident.
    """

    def cost(self, receive: int, streams: int, prior: bool) -> Cost:
        """One path."""
        return successive_cost(receive, self.constellations(streams))

    def prepare(self, h: Planes, noise: jax.Array) -> Factor:
        """Triangularise the channel."""
        return gram_schmidt(h)

    def search(
        self, state: Factor, y: Planes, noise: jax.Array, prior: jax.Array | None
    ) -> TileDetection:
        """Back-substitute, slicing each stream on the way."""
        constellations = self.constellations(y.shape[0])
        diagonal = diagonal_of(state.r.re)
        z, _ = state.rotate(y)
        layers: list[Planes] = []
        for k in reversed(range(len(constellations))):
            layers.insert(0, z[k])
            point = nearest_point(z[k] * inverse_root(diagonal[k] ** 2), constellations[k])
            z = materialized(z - state.r[:, k] * materialized(point)[None])
        weight = diagonal / noise[None]
        matched = Planes.stack(layers) * weight
        return TileDetection(RealAxes(constellations).demap(matched, diagonal * weight, "max-log"))
