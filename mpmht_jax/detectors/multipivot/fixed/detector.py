"""The multi-pivot detector as hardware would compute it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.runtime.kernels.library import call_kernel
from mpmht_jax.core.tracing import traced
from mpmht_jax.detectors.driver.base import Derivatives, TileDetection
from mpmht_jax.detectors.driver.inputs import Inputs, flatten
from mpmht_jax.detectors.driver.operations import Cost
from mpmht_jax.detectors.multipivot.cost import list_cost, pivot_counts
from mpmht_jax.detectors.multipivot.family import MultiPivot
from mpmht_jax.detectors.multipivot.fixed.search import Search, integer_paths, llrs_and_ranks
from mpmht_jax.detectors.multipivot.fixed.words import Widths, Words, checked_widths, quantise
from mpmht_jax.detectors.multipivot.mpmht import MPMHT
from mpmht_jax.detectors.multipivot.two_paths import distance, retraced_max_log
from mpmht_jax.detectors.steps.trellis import Factors, Trellis, fixed_factors, fixed_orders
from mpmht_jax.detectors.steps.window import window_corner
from mpmht_jax.signals.modulation import Constellation
from mpmht_jax.signals.planes import Planes


@dataclass(frozen=True)
class FixedMPMHT(MultiPivot):
    """`MPMHT` with its defaults, in saturating integers from the factorisation on.

    Its LLRs are whole multiples of 2^−fraction_bits, and the result has `alpha`. The words of a
    channel share an exponent, which follows its strength. Derivatives pass straight through the
    rounding.

    Attributes:
        bits_per_symbol: One number, or one per stream.
        word_bits: The width of the triangles and samples, with the sign; at most 16.
        metric_bits: The width of metrics and LLRs, with the sign; by default `word_bits`.
        fraction_bits: How many of those follow the point; by default `metric_bits // 2 − 1`, up
            to 5.
        window: As for `MPMHT`, with its clip at ±8; see `MultiPivot`, also for `backend`.
    """

    word_bits: int = 16
    metric_bits: int | None = None
    fraction_bits: int | None = None
    pivots: None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in self.widths._asdict().items():
            if getattr(self, name) is not None:
                self._set(name, value)

    @property
    def widths(self) -> Widths:
        """The formats in use."""
        sizes = self.bits_per_symbol
        largest = Constellation(max(sizes, default=1) if isinstance(sizes, tuple) else sizes)
        return checked_widths(largest, *(getattr(self, name) for name in Widths._fields))

    @property
    def unrounded(self) -> MPMHT | None:
        """The float detector that the default widths stand for; None if the user chose widths."""
        stated = self.word_bits, self.metric_bits, self.fraction_bits
        if stated != (FixedMPMHT.word_bits, None, None):
            return None
        return MPMHT(self.bits_per_symbol, window=self.window, backend=self.backend)

    def plan(self, streams: int) -> Search:
        """What is fixed of the integer search."""
        return Search(tuple(self._sizes(streams)), self.widths, self._window(streams))

    def evaluate(self, inputs: Inputs) -> TileDetection:
        """Clip a window's LLRs, as `MPMHT` does."""
        found, plan = super().evaluate(inputs), self.plan(inputs.h.shape[-1])
        limit = plan.largest_llr * plan.widths.llr_step
        return found._replace(llr=found.llr.clip(-limit, limit)) if plan.window else found

    def prepare(self, h: Planes, noise: jax.Array) -> Factors:
        """Triangularise the channel once per order, in floats."""
        return self._centred(fixed_factors(h, fixed_orders("cyclic", h.shape[1])), h, noise)

    def search(
        self, state: Factors, y: Planes, noise: jax.Array, prior: jax.Array | None
    ) -> TileDetection:
        """Round the trellises to words, build the list, and read the LLRs and ranks from it."""
        plan = self.plan(y.shape[0])
        paths = integer_paths(self._quantise(state.trellis(y), noise)[0], plan)
        return _found(*llrs_and_ranks(paths, plan), plan, noise.dtype)

    def retrace(
        self, h: Planes, y: Planes, noise: jax.Array, prior: jax.Array | None
    ) -> TileDetection:
        """The integers' result, with the derivatives of the exact distances of their paths."""
        plan, alphabets = self.plan(h.shape[1]), self._alphabets(h.shape[1], noise.dtype)
        words, noise = self._quantise(self._trellis(*jax.lax.stop_gradient((h, y, noise))), noise)
        paths, unit = integer_paths(words, plan), noise[None] * plan.widths.llr_step
        costs = retraced_max_log(
            paths._replace(cost=paths.cost.astype(noise.dtype)),
            alphabets,
            lambda words: distance(h, y, alphabets, words) / unit,
        )
        # A saturated metric says nothing of how its LLR would change.
        llr, rank = llrs_and_ranks(paths, plan)
        llr = jnp.where(
            jnp.maximum(*costs) < plan.widths.largest_metric, costs.llr, llr.astype(noise.dtype)
        )
        return _found(llr, rank, plan, noise.dtype)

    def derivatives(self, streams: int) -> Derivatives:
        """Those of `retrace`."""
        return Derivatives(partial(self.in_tiles, lambda h, _: h, self.retrace))

    def cost(self, receive: int, streams: int, prior: bool) -> Cost:
        """That of `MPMHT`. Rounding and saturation belong to the operations' words."""
        sent, orders = self.constellations(streams), fixed_orders("cyclic", streams)
        return list_cost(receive, sent, pivot_counts(sent, self.window), orders)

    def footprint(self, streams: int) -> int:
        """A path holds a symbol for each layer."""
        return self._footprint(streams, streams, 2)

    def kernel(self, streams: int) -> Callable[..., TileDetection]:
        """The same steps in C++."""
        return partial(_kernel, self.plan(streams))

    def integers(
        self, y: ArrayLike, h: ArrayLike, noise: ArrayLike
    ) -> tuple[Words, jax.Array, jax.Array]:
        """The search's input, LLRs and ranks as integers, each with the flattened batch first."""
        y, h, noise, _ = self._checked(y, h, noise)
        words, plan = _words(self, y, h, noise), self.plan(h.shape[-1])
        llr, rank = search_words(words, plan)
        return words, jnp.clip(llr, -plan.largest_llr, plan.largest_llr), rank

    def _insides(self, h: Planes, y: Planes, noise: jax.Array, prior: None) -> "_Insides":
        words = self._quantise(self._trellis(h, y, noise), noise)[0]
        return _Insides(noise[None], jax.tree.map(lambda x: x[..., 0, :], words))

    def _quantise(self, trellis: Trellis, noise: jax.Array) -> tuple[Words, jax.Array]:
        streams = len(trellis.order)
        corner = Planes(*[jnp.zeros_like(trellis.offset)] * 2)
        if trellis.estimate is not None:
            grid = self._alphabets(streams, noise.dtype).grid(trellis.order[0])
            corner = window_corner(trellis.estimate, grid, self._window(streams) or 0)
        return quantise(trellis, corner, noise, self.constellations(streams), self.widths)


def _found(llr: jax.Array, rank: jax.Array, plan: Search, dtype: Any) -> TileDetection:
    return TileDetection(
        llr.astype(dtype) * plan.widths.llr_step, alpha=plan.alpha(rank.astype(dtype))
    )


class _Insides(NamedTuple):
    llr: jax.Array  # unused, but the driver marks invalid vectors in it
    words: Words


@traced
def _words(detector: FixedMPMHT, y: jax.Array, h: jax.Array, noise: jax.Array) -> Words:
    step: Any = detector._insides
    found: Any = detector.in_tiles(lambda h, _: h, step, flatten(y, h, noise))
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), found.words)


@partial(jax.jit, static_argnums=1)
def search_words(words: Words, plan: Search) -> tuple[jax.Array, ...]:
    """The LLRs, before any window's clip, and the ranks, as int32 `[vectors, total bits]`.

    The fields of `words` have the vectors first, and no axis for the paths.
    """

    def of_vector(words: Words) -> tuple[jax.Array, ...]:
        paths = integer_paths(jax.tree.map(lambda x: x[..., None, None], words), plan)
        return tuple(x[:, 0].astype(jnp.int32) for x in llrs_and_ranks(paths, plan))

    return jax.lax.map(of_vector, words, batch_size=64)


def _kernel(plan: Search, inputs: Inputs, llr_only: bool = False) -> TileDetection:
    """Factorise, quantise and search; the results are `[C, V, total bits]`."""
    result = jax.ShapeDtypeStruct((*inputs.y.shape[:2], sum(plan.sizes)), np.float32)
    found = call_kernel(
        "fixed_multi_pivot",
        [result] * (1 if llr_only else 2),
        np.array(plan.sizes, np.int32),
        fixed_orders("cyclic", len(plan.sizes)).astype(np.int32),
        *inputs[:3],
        sorted=False,
        prior=False,
        llr_only=llr_only,
        window=plan.window or 0,
        **plan.widths._asdict(),
    )
    return TileDetection(found[0], alpha=found[-1])
