"""MMSE detection after parallel soft interference cancellation, on which EP builds too."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ldpc.runtime.fusion import materialized
from ldpc.runtime.layout import Sizes
from mpmht_jax.core.tile_sizes import Work
from mpmht_jax.detectors.baselines.cavities import Gaussian, cavities
from mpmht_jax.detectors.baselines.cost import cancelling_cost
from mpmht_jax.detectors.detection import Detection
from mpmht_jax.detectors.driver.base import TiledDetector, TileDetection
from mpmht_jax.detectors.driver.inputs import MAX_STREAMS
from mpmht_jax.detectors.driver.operations import Cost
from mpmht_jax.signals.demapping import RealAxes
from mpmht_jax.signals.planes import Planes, diagonal_of, fold, total

# A site may be this many times as precise as the channel alone could make it. What is then left of
# its axis is far below the noise, and `cavities` can still subtract the site in float32.
_SUREST = 300


@dataclass(frozen=True)
class Cancelling(TiledDetector):
    """A detector that stands a Gaussian site in for each axis's levels. It takes priors."""

    work: ClassVar[Sizes] = Work.EP
    max_streams: ClassVar[int] = MAX_STREAMS

    def __call__(
        self, y: ArrayLike, h: ArrayLike, noise: ArrayLike, prior: ArrayLike | None = None
    ) -> Detection:
        """Detect `y[..., Nr]`, given `h[..., Nr, Nt]` and the noise variance, scalar or `[...]`.

        With `prior[..., total bits]`, `llr` is extrinsic, and `bits` follow `llr + prior`.
        """
        return self.detect(y, h, noise, prior)

    def footprint(self, streams: int) -> int:
        """The real Gram matrix and the copies that invert it, and a weight for each level."""
        return 80 * streams**2 + 8 * streams * self._levels(streams)

    def prepare(self, h: Planes, noise: jax.Array) -> tuple[Planes, jax.Array]:
        """Keep the channel, and its Gram matrix over the noise variance."""
        return h, RealAxes(self.constellations(h.shape[1])).gram(h) / noise[None, None]


def linear_step(
    axes: RealAxes, h: Planes, gram: jax.Array, y: Planes, noise: jax.Array
) -> Callable[[Gaussian], Gaussian]:
    """The function that turns the sites of the vectors `y[Nt, T]` into their cavities."""
    columns = partial(axes.columns, h, y, noise)
    return partial(cavities, gram, axes.match(h, y) / noise[None], columns)


def moments(axes: RealAxes, scores: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean and variance `[n, T]` of levels with the log-weights `scores[L, n, T]`."""
    weights = jnp.exp(scores - materialized(fold(jnp.maximum, scores))[None])
    levels = jnp.asarray(axes.levels[..., None], scores.dtype)
    mass = total(weights)
    mean = total(weights * levels) / mass
    return mean, total(weights * (levels - mean[None]) ** 2) / mass


def first_sites(axes: RealAxes, gram: jax.Array, prior: jax.Array | None) -> Gaussian:
    """The mean and variance that each axis has before the channel is heard."""
    energy = jnp.asarray((axes.levels**2).mean(0)[:, None], gram.dtype)
    flat = jnp.broadcast_to(0.5 / energy, gram.shape[1:])
    if prior is None:
        return Gaussian(jnp.zeros_like(flat), flat)
    mean, variance = moments(axes, axes.prior_scores(prior))
    precision = 0.5 / jnp.maximum(variance, 0.5 / (_SUREST * (diagonal_of(gram) + flat)))
    return Gaussian(precision * mean, precision)


def posterior_scores(axes: RealAxes, cavity: Gaussian, prior: jax.Array | None) -> jax.Array:
    """The log-probability `[L, n, T]` of each level, up to a constant for each axis."""
    scores = axes.scores(*cavity)
    return scores if prior is None else scores + axes.prior_scores(prior)


def extrinsic(axes: RealAxes, cavity: Gaussian, prior: jax.Array | None) -> jax.Array:
    """The LLRs `[total bits, T]`, each with the priors of the other bits on its axis."""
    llr = axes.llr(posterior_scores(axes, cavity, prior), "log-sum")
    return llr if prior is None else llr - prior


@dataclass(frozen=True)
class MMSEPIC(Cancelling):
    """Subtracts the means that the priors give the other streams, and filters what is left.

    The real and imaginary axes have their own variances. Without priors it is `LMMSE` with
    `combine="log-sum"`, except that it also knows that BPSK is real.

    Between passes its priors are the decoder's a-posteriori LLRs, as Studer, Fateh and Seethaler
    published it. They leave less interference than the extrinsic ones.
    """

    wants_posteriors: ClassVar[bool] = True

    def cost(self, receive: int, streams: int, prior: bool) -> Cost:
        """One linear estimate."""
        return cancelling_cost(receive, self.constellations(streams), 1, prior)

    def search(
        self, state: tuple[Planes, jax.Array], y: Planes, noise: jax.Array, prior: jax.Array | None
    ) -> TileDetection:
        """Estimate each axis with all others at their priors, then demap."""
        h, gram = state
        axes = RealAxes(self.constellations(y.shape[0]))
        cavity = linear_step(axes, h, gram, y, noise)(first_sites(axes, gram, prior))
        return TileDetection(extrinsic(axes, cavity, prior))
