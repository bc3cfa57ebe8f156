"""The multi-pivot detector with soft feedback, which also takes priors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ldpc.runtime.fusion import materialized
from mpmht_jax.detectors.algorithm1 import search_paths
from mpmht_jax.detectors.detection import Detection
from mpmht_jax.detectors.driver.base import Derivatives, TileDetection
from mpmht_jax.detectors.driver.inputs import Inputs
from mpmht_jax.detectors.driver.operations import Cost
from mpmht_jax.detectors.multipivot.cost import pivot_counts, soft_cost
from mpmht_jax.detectors.multipivot.family import MultiPivot
from mpmht_jax.detectors.multipivot.handover import handed_over, tempered
from mpmht_jax.detectors.multipivot.priors import doubt, penalty, with_prior
from mpmht_jax.detectors.multipivot.side_branches import with_side_branches
from mpmht_jax.detectors.multipivot.soft_feedback import (
    outside_costs,
    pivot_bit_costs,
    pivot_costs,
    place_costs,
)
from mpmht_jax.detectors.multipivot.trellis_derivative import with_closed_form
from mpmht_jax.detectors.multipivot.two_paths import retraced_max_log, trellis_metric
from mpmht_jax.detectors.steps.alphabets import Alphabets
from mpmht_jax.detectors.steps.candidates import Costs, Paths, agreement, max_log, normalised_rank
from mpmht_jax.detectors.steps.trellis import Factors, Trellis, sorted_factors
from mpmht_jax.signals.planes import Planes


@dataclass(frozen=True)
class SoftMPMHT(MultiPivot):
    """Sorted multi-pivot search with soft feedback: near log-MAP LLRs with nothing to tune.

    The probability of a bit value is the sum of two terms. Soft feedback estimates the mass of
    all vectors with that value, but blurs a single sharp peak, as at high SNR. The best vector
    with that value in the list of `MPMHT(orders="sorted")` supplies the peak. `alpha` and
    `agreement` come from that list. The pivot values outside a window get the probability that
    LMMSE gives them, so nothing is clipped.

    Priors fade the sum into its larger term. With a window or fewer pivots, they also move the
    LLRs towards those of `MMSEPIC`. Either way, certain priors give the exact LLRs.

    Attributes:
        bits_per_symbol: One number, or one per stream.
        pivots: How many streams are pivots; see `MultiPivot`, also for `window` and `backend`.
    """

    def __call__(
        self, y: ArrayLike, h: ArrayLike, noise: ArrayLike, prior: ArrayLike | None = None
    ) -> Detection:
        """Detect `y[..., Nr]`, given `h[..., Nr, Nt]` and the noise variance, scalar or `[...]`.

        With `prior[..., total bits]`, `llr` is extrinsic, and `bits` follow `llr + prior`.
        """
        return self.detect(y, h, noise, prior)

    def evaluate(self, inputs: Inputs) -> TileDetection:
        """Let MMSE-PIC apply the priors where a shortened search cannot."""
        streams = inputs.h.shape[-1]
        fewer = (self.pivots or streams) < streams
        if inputs.prior is None or not (fewer or self._window(streams)):
            return super().evaluate(inputs)
        prior = tempered(inputs.prior) if fewer else inputs.prior
        found = super().evaluate(inputs._replace(prior=prior))
        llr = handed_over(found.llr, self.bits_per_symbol, inputs)
        assert found.agreement is not None
        same = (llr + inputs.prior < 0) == (found.llr + prior < 0)
        return found._replace(
            llr=llr, agreement=jnp.where(same, found.agreement, 1 - found.agreement)
        )

    def prepare(self, h: Planes, noise: jax.Array) -> Factors:
        """Triangularise the channel once per pivot."""
        return self._centred(sorted_factors(h, noise, self.pivots or h.shape[1]), h, noise)

    def search(
        self, state: Factors, y: Planes, noise: jax.Array, prior: jax.Array | None
    ) -> TileDetection:
        """Walk each trellis with hard and with soft decisions, and add what the two found."""
        streams = y.shape[0]
        alphabets = self._alphabets(streams, noise.dtype)
        trellis = state.trellis(y)
        paths = _list(alphabets, trellis, noise, prior)
        peak = max_log(paths, alphabets.unpack)
        alpha = normalised_rank(paths, peak)
        if (self.pivots or streams) < streams:
            peak = with_side_branches(peak, paths, trellis, alphabets, noise, prior)
        return _with_feedback(peak, paths, trellis, alphabets, noise, prior)._replace(alpha=alpha)

    def retrace(
        self, h: Planes, y: Planes, noise: jax.Array, prior: jax.Array | None
    ) -> TileDetection:
        """Hold the list still, and differentiate soft feedback and the paths that decide."""
        alphabets = self._alphabets(h.shape[1], noise.dtype)
        trellis = with_closed_form(self._trellis)(h, y, noise)
        paths = _list(alphabets, *jax.lax.stop_gradient((trellis, noise, prior)))

        def cost_of(words: jax.Array) -> jax.Array:
            cost = trellis_metric(trellis, alphabets, words) / noise[None]
            return (
                cost if prior is None else cost + penalty(alphabets.unpack(words), prior[:, None])
            )

        peak = retraced_max_log(paths, alphabets, cost_of)
        found = _with_feedback(peak, paths, trellis, alphabets, noise, prior)
        return found._replace(alpha=normalised_rank(paths, peak))

    def derivatives(self, streams: int) -> Derivatives:
        """The rules do not cover side branches."""
        if (self.pivots or streams) < streams:
            return Derivatives()
        return self._derivatives(self._search(streams, streams, soft=True))

    def cost(self, receive: int, streams: int, prior: bool) -> Cost:
        """Two walks along each path."""
        sent = self.constellations(streams)
        return soft_cost(
            receive, sent, pivot_counts(sent, self.window), int(self.pivots or streams), prior
        )

    def footprint(self, streams: int) -> int:
        """A path holds a symbol, a mean and a variance for each layer."""
        return self._footprint(streams, self.pivots or streams, 5)

    def kernel(self, streams: int) -> Callable[..., TileDetection]:
        """The same search in C++."""
        return self._kernel(streams, self.pivots or streams, soft=True)


def _list(
    alphabets: Alphabets, trellis: Trellis, noise: jax.Array, prior: jax.Array | None
) -> Paths:
    paths = search_paths(trellis, alphabets, noise)
    return paths if prior is None else with_prior(paths, alphabets, prior)


def _with_feedback(
    peak: Costs,
    paths: Paths,
    trellis: Trellis,
    alphabets: Alphabets,
    noise: jax.Array,
    prior: jax.Array | None,
) -> TileDetection:
    """Add the mass that soft feedback finds to the list's `peak`."""
    soft = pivot_costs(trellis, alphabets, noise, prior)
    terms = [place_costs(soft, alphabets.places)]
    if alphabets.window:
        terms.append(outside_costs(soft, trellis, alphabets, noise, prior))
    bulk = reduce(
        partial(jax.tree.map, _either),
        (materialized(pivot_bit_costs(term, trellis.order[0], alphabets)) for term in terms),
    )
    # As the priors grow, soft feedback becomes exact, and the peak is then a part of its mass.
    join = _either if prior is None else partial(_either, share=materialized(doubt(prior)))
    posterior = materialized(jax.tree.map(join, peak, bulk).llr)
    llr = posterior if prior is None else posterior - prior
    return TileDetection(llr, agreement=agreement(paths, alphabets, posterior < 0))


def _either(a: jax.Array, b: jax.Array, share: jax.Array | float = 1.0) -> jax.Array:
    """The cost of two events, which may both be +∞, if `share` of the less likely one counts."""
    least = jnp.minimum(a, b)
    gap = jnp.minimum(least, jnp.finfo(least.dtype).max) - jnp.maximum(a, b)
    return least - jnp.log1p(share * jnp.exp(gap))
