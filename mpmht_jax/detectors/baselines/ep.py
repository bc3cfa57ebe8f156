"""Detection by expectation propagation, in the real-valued model."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.checks import check_integer
from ldpc.runtime.fusion import stored
from ldpc.runtime.layout import Work
from ldpc.runtime.varying import varying
from mpmht_jax.detectors.driver.base import Found, TiledDetector
from mpmht_jax.parts.part import real
from mpmht_jax.signals.demapping import RealAxes
from mpmht_jax.signals.loops import short_scan
from mpmht_jax.signals.planes import Planes, diagonal_of, fold, total

# The least precision of a site, relative to that of the constellation's energy alone.
_WEAKEST = 0.05


class Gaussian(NamedTuple):
    """The factor exp(2·matched·x − precision·x²) of each real axis, `[n, T]`."""

    matched: jax.Array
    precision: jax.Array


@dataclass(frozen=True)
class EP(TiledDetector):
    """Replaces each axis's discrete prior by a Gaussian site, and refines all sites in parallel.

    Attributes:
        iterations: Linear estimates made, 1 to 100. The first is that of LMMSE.
        damping: The share of its old value that a site keeps in each update, below 1.
        confidence: A posterior may claim at most this many times the precision of the cavity
            and the constellation's energy together. This restrains early wrong decisions.
    """

    iterations: int = 6
    damping: float = real(0.6, 0, 0.999)
    confidence: float = real(3.0, 1, 1e5)
    work: ClassVar[Work] = Work.EP

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("iterations", self.iterations, 1, 100)

    def footprint(self, streams: int) -> int:
        """The real Gram matrix and the copies that invert it, and a weight for each level."""
        return 80 * streams**2 + 8 * streams * self._levels(streams)

    def prepare(self, h: Planes, noise: jax.Array) -> tuple[Planes, jax.Array]:
        """Keep the channel, and its Gram matrix over the noise variance."""
        return h, RealAxes(self.constellations(h.shape[1])).gram(h) / noise[None, None]

    def search(
        self, state: tuple[Planes, jax.Array], y: Planes, noise: jax.Array, prior: jax.Array | None
    ) -> Found:
        """Alternate between the linear estimate and the constellations, then demap."""
        h, gram = state
        axes = RealAxes(self.constellations(y.shape[0]))
        matched = axes.match(h, y) / noise[None]
        energy = jnp.asarray((axes.levels**2).mean(0)[:, None], noise.dtype)
        first = Gaussian(jnp.zeros_like(matched), jnp.broadcast_to(0.5 / energy, matched.shape))

        def iterate(_: int, carry: tuple[Gaussian, Gaussian]) -> tuple[Gaussian, Gaussian]:
            site = carry[0]
            cavity = stored(_cavities(gram, matched, site))
            fresh = _match_moments(axes, cavity, first, self.confidence)
            return jax.tree.map(
                lambda old, new: new + self.damping * (old - new), site, fresh
            ), cavity

        _, cavity = jax.lax.fori_loop(0, self.iterations, iterate, varying((first, first)))
        return Found(axes.llr(axes.scores(*cavity), "log-sum"))


def _cavities(gram: jax.Array, matched: jax.Array, site: Gaussian) -> Gaussian:
    """What the channel and the sites of all other axes say about each axis."""
    size, diagonal = len(gram), diagonal_of(gram)
    mean = stored(site.matched / site.precision)
    # A site below the rounding error of the Gram matrix would not make a singular one invertible.
    least = size * jnp.finfo(gram.dtype).eps * diagonal
    precision = jnp.maximum(site.precision, least)
    scale = stored(jax.lax.rsqrt(diagonal + precision))
    off_diagonal = gram * scale[:, None] * scale[None]
    inverse = _invert(jnp.where(np.eye(size, dtype=bool)[..., None], 1, off_diagonal))
    spread = diagonal_of(inverse) * scale**2
    residual = stored(scale * (matched - total(gram * mean[:, None])))
    shift = scale * total(inverse * residual[:, None])
    cavity = jnp.maximum(1 / spread - precision, 0)
    return Gaussian(cavity * mean + shift / spread, cavity)


def _match_moments(
    axes: RealAxes, cavity: Gaussian, first: Gaussian, confidence: float
) -> Gaussian:
    """The sites that give each cavity the mean and variance of its discrete posterior."""
    scores = stored(axes.scores(*cavity))
    weights = jnp.exp(scores - stored(fold(jnp.maximum, scores))[None])
    levels = jnp.asarray(axes.levels[..., None], scores.dtype)
    mass = total(weights)
    mean = total(weights * levels) / mass
    variance = total(weights * (levels - mean[None]) ** 2) / mass
    # Bounding the variance, and not its inverse, keeps the gradient finite where it is zero.
    least = 0.5 / (confidence * (cavity.precision + first.precision))
    precision = 0.5 / jnp.maximum(variance, least)
    # A posterior wider than its cavity would need a negative site. A weak one that still matches
    # the mean does better than the usual remedy of keeping the old site.
    site = jnp.maximum(precision - cavity.precision, _WEAKEST * first.precision)
    return Gaussian((site + cavity.precision) * mean - cavity.matched, site)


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
