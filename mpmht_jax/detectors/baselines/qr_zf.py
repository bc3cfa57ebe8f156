"""Zero-forcing with successive cancellation: the paper's QR-ZF."""

from dataclasses import dataclass

import jax

from ldpc.runtime.fusion import materialized
from mpmht_jax.detectors.baselines.work import successive_cost
from mpmht_jax.detectors.driver.base import Found, TiledDetector
from mpmht_jax.detectors.driver.operations import Cost
from mpmht_jax.signals.demapping import RealAxes
from mpmht_jax.signals.planes import Planes, diagonal_of
from mpmht_jax.signals.slicing import nearest_point
from mpmht_jax.signals.triangular import Factor, gram_schmidt, inverse_root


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

    def search(self, state: Factor, y: Planes, noise: jax.Array, prior: jax.Array | None) -> Found:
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
        return Found(RealAxes(constellations).demap(matched, diagonal * weight, "max-log"))
