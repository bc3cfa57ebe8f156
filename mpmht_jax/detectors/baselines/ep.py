"""Detection by expectation propagation, in the real-valued model."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from ldpc.runtime.checks import check_integer
from ldpc.runtime.fusion import materialized
from ldpc.runtime.sharding import varying
from mpmht_jax.core.part import real
from mpmht_jax.detectors.baselines.cavities import Gaussian
from mpmht_jax.detectors.baselines.cost import cancelling_cost
from mpmht_jax.detectors.baselines.mmse_pic import (
    Cancelling,
    extrinsic,
    first_sites,
    linear_step,
    moments,
    posterior_scores,
)
from mpmht_jax.detectors.driver.base import TileDetection
from mpmht_jax.detectors.driver.operations import Cost
from mpmht_jax.signals.demapping import RealAxes
from mpmht_jax.signals.planes import Planes

# The least precision of a site, relative to that of the constellation's energy alone.
_WEAKEST = 0.05


@dataclass(frozen=True)
class EP(Cancelling):
    """Replaces each axis's discrete prior by a Gaussian site, and refines all sites in parallel.

    Attributes:
        iterations: Linear estimates made, 1 to 100. The first is that of `MMSEPIC`.
        damping: The share of its old value that a site keeps in each update, below 1.
        confidence: A posterior may claim at most this many times the precision of the cavity
            and the prior together. This restrains early wrong decisions.
    """

    iterations: int = 6
    damping: float = real(0.6, 0, 0.999)
    confidence: float = real(3.0, 1, 1e5)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("iterations", self.iterations, 1, 100)

    @property
    def wants_posteriors(self) -> bool:
        """Only as `MMSEPIC`. Refining a site with them would count the channel twice."""
        return self.iterations == 1

    def cost(self, receive: int, streams: int, prior: bool) -> Cost:
        """A linear estimate for each iteration."""
        return cancelling_cost(receive, self.constellations(streams), int(self.iterations), prior)

    def search(
        self, state: tuple[Planes, jax.Array], y: Planes, noise: jax.Array, prior: jax.Array | None
    ) -> TileDetection:
        """Alternate between the linear estimate and the constellations, then demap."""
        h, gram = state
        axes = RealAxes(self.constellations(y.shape[0]))
        cavities = linear_step(axes, h, gram, y, noise)
        flat, first = first_sites(axes, gram, None), first_sites(axes, gram, prior)

        def refine(site: Gaussian, cavity: Gaussian) -> Gaussian:
            mean, variance = moments(axes, materialized(posterior_scores(axes, cavity, prior)))
            # Bounding the variance, and not its inverse, keeps the gradient finite where it is 0.
            least = 0.5 / (self.confidence * (cavity.precision + first.precision))
            # A posterior wider than its cavity would need a negative site. A weak one that still
            # matches the mean does better than the usual remedy of keeping the old site.
            precision = 0.5 / jnp.maximum(variance, least) - cavity.precision
            precision = jnp.maximum(precision, _WEAKEST * flat.precision)
            fresh = Gaussian((precision + cavity.precision) * mean - cavity.matched, precision)
            return jax.tree.map(lambda old, new: new + self.damping * (old - new), site, fresh)

        def iterate(count: int, last: tuple[Gaussian, Gaussian]) -> tuple[Gaussian, Gaussian]:
            site = jax.lax.cond(count > 0, refine, lambda site, _: site, *last)
            return site, cavities(site)

        _, cavity = jax.lax.fori_loop(0, self.iterations, iterate, varying((first, first), y))
        return TileDetection(extrinsic(axes, cavity, prior))
