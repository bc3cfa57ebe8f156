"""Soft interference cancellation in the real-valued model, which MMSE-PIC and EP share."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.runtime.fusion import materialized
from ldpc.runtime.layout import Sizes
from mpmht_jax.detectors.detection import Detection
from mpmht_jax.detectors.driver.base import TiledDetector
from mpmht_jax.detectors.driver.inputs import MAX_STREAMS
from mpmht_jax.execution.work import Work
from mpmht_jax.signals.demapping import RealAxes
from mpmht_jax.signals.loops import short_scan
from mpmht_jax.signals.planes import Planes, diagonal_of, fold, total

# A site may be this many times as precise as the channel alone could make it. What is then left of
# its axis is far below the noise, and `cavities` can still subtract the site in float32.
_SUREST = 300


class Gaussian(NamedTuple):
    """The factor exp(2·matched·x − precision·x²) of each real axis, `[n, T]`."""

    matched: jax.Array
    precision: jax.Array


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


def cavities(gram: jax.Array, matched: jax.Array, site: Gaussian) -> Gaussian:
    """What the channel and the sites of all other axes say about each axis."""
    size, diagonal = len(gram), diagonal_of(gram)
    mean = materialized(site.matched / site.precision)
    # A site below the rounding error of the Gram matrix would not make a singular one invertible.
    least = size * jnp.finfo(gram.dtype).eps * diagonal
    precision = jnp.maximum(site.precision, least)
    scale = materialized(jax.lax.rsqrt(diagonal + precision))
    off_diagonal = gram * scale[:, None] * scale[None]
    inverse = _invert(jnp.where(np.eye(size, dtype=bool)[..., None], 1, off_diagonal))
    spread = diagonal_of(inverse) * scale**2
    residual = materialized(scale * (matched - total(gram * mean[:, None])))
    shift = scale * total(inverse * residual[:, None])
    cavity = jnp.maximum(1 / spread - precision, 0)
    return Gaussian(cavity * mean + shift / spread, cavity)


def _invert(matrix: jax.Array) -> jax.Array:
    """Invert a positive definite `matrix[n, n, T]` by the symmetric sweep operator.

    With a unit diagonal no pivot exceeds 1, and each sweep is one rank-one update.
    """
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)[..., None]
    least = jnp.finfo(matrix.dtype).eps

    def pivot_row(a: jax.Array, k: jax.Array | int) -> jax.Array:
        return (a[k] - identity[k]) * jax.lax.rsqrt(jnp.maximum(a[k][k], least))[None]

    # Carrying the row stops XLA from recomputing it for every entry of the update.
    def sweep(carry: tuple[jax.Array, jax.Array], following: jax.Array) -> tuple[tuple, None]:
        a = carry[0] - carry[1][:, None] * carry[1][None]
        return (a, pivot_row(a, following)), None

    following = np.roll(np.arange(len(matrix)), -1)
    (swept, _), _ = short_scan(sweep, (matrix, pivot_row(matrix, 0)), following)
    return 2 * identity - swept
