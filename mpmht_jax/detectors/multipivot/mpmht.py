"""The multi-pivot, multiple-hypothesis detector MP-MHT-MD."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import ClassVar

import jax
import numpy as np
from jax.typing import ArrayLike

from ldpc.runtime.checks import match_choice
from mpmht_jax.detectors import algorithm1
from mpmht_jax.detectors.detection import Detection
from mpmht_jax.detectors.driver.base import Derivatives, TileDetection
from mpmht_jax.detectors.driver.inputs import Inputs
from mpmht_jax.detectors.driver.operations import Cost
from mpmht_jax.detectors.multipivot.cost import list_cost, pivot_counts
from mpmht_jax.detectors.multipivot.family import MultiPivot
from mpmht_jax.detectors.multipivot.side_branches import with_side_branches
from mpmht_jax.detectors.multipivot.two_paths import distance, retraced_max_log
from mpmht_jax.detectors.steps.candidates import (
    agreement,
    distinct,
    log_sum,
    normalised_rank,
    order_costs,
)
from mpmht_jax.detectors.steps.trellis import (
    Factors,
    Orders,
    checked_orders,
    fixed_factors,
    fixed_orders,
    sorted_factors,
)
from mpmht_jax.detectors.steps.window import WINDOW_CLIP
from mpmht_jax.signals.demapping import COMBINE
from mpmht_jax.signals.planes import Planes

MAX_PATHS = 2**16
MAX_ORDERS = 720


@dataclass(frozen=True)
class MPMHT(MultiPivot):
    """Try every value of each pivot stream, slice the others, and take LLRs over that list.

    The defaults are Algorithm 1 of Vijayan's paper: Nt·|X| paths and max-log LLRs. The result
    has `alpha` and `agreement`. The list may have up to 720 orders and 65,536 paths. A window
    clips the LLRs at ±8, which a bit with no competitor in the list gets too.

    Attributes:
        bits_per_symbol: One number, or one per stream.
        orders: "cyclic" (pivot p, then p − 1, p − 2, ...), "bidirectional" (the reversed cycles
            too), "all" (Nt! orders), "sorted" (an MMSE factor, strongest stream first), or
            permutations of the streams, each with its pivot first.
        combine: "max-log", or "log-sum" over the distinct paths.
        pivots: How many streams are pivots; see `MultiPivot`, also for `window` and `backend`.
    """

    orders: Orders = "cyclic"
    combine: str = "max-log"
    _by_order: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("orders", checked_orders(self.orders))
        self._set("combine", match_choice("combine", self.combine, COMBINE))
        if self.pivots is not None and not isinstance(self.orders, str):
            raise ValueError(
                f"pivots={self.pivots} cannot go with explicit orders, which name their own "
                "pivots; leave it out"
            )

    def __call__(
        self, y: ArrayLike, h: ArrayLike, noise: ArrayLike, by_order: bool = False
    ) -> Detection:
        """Detect `y[..., Nr]`, given `h[..., Nr, Nt]` and the noise variance, scalar or `[...]`.

        With `by_order`, the result also has `order_costs`.
        """
        options = {field.name: getattr(self, field.name) for field in fields(MPMHT)}
        return (MPMHTByOrder(**options) if by_order else self).detect(y, h, noise, None)

    def evaluate(self, inputs: Inputs) -> TileDetection:
        """Clip a window's LLRs, whichever back end or derivative rule found them."""
        found = super().evaluate(inputs)
        if self._window(inputs.h.shape[-1]) is None:
            return found
        return found._replace(llr=found.llr.clip(-WINDOW_CLIP, WINDOW_CLIP))

    def prepare(self, h: Planes, noise: jax.Array) -> Factors:
        """Triangularise the channel once per order."""
        orders = self._orders(h.shape[1])
        if isinstance(orders, int):
            return self._centred(sorted_factors(h, noise, orders), h, noise)
        return self._centred(fixed_factors(h, orders), h, noise)

    def search(
        self, state: Factors, y: Planes, noise: jax.Array, prior: jax.Array | None
    ) -> TileDetection:
        """Algorithm 1, and then what the options change of its LLRs."""
        streams = y.shape[0]
        alphabets = self._alphabets(streams, noise.dtype)
        trellis = state.trellis(y)
        paths, costs, alpha = algorithm1.detect(trellis, alphabets, noise)
        if self.combine == "log-sum":
            costs = log_sum(distinct(paths, trellis.order[0], alphabets), alphabets.unpack)
        if len(set(self._pivots(streams))) < streams:
            costs = with_side_branches(costs, paths, trellis, alphabets, noise, None)
        found = TileDetection(
            costs.llr, alpha=alpha, agreement=agreement(paths, alphabets, costs.llr < 0)
        )
        return found._replace(order_costs=order_costs(paths, alphabets) if self._by_order else None)

    def retrace(
        self, h: Planes, y: Planes, noise: jax.Array, prior: jax.Array | None
    ) -> TileDetection:
        """Hold the list still, and differentiate the distances of the paths that decide."""
        alphabets = self._alphabets(h.shape[1], noise.dtype)
        still = jax.lax.stop_gradient((h, y, noise))
        paths = algorithm1.search_paths(self._trellis(*still), alphabets, still[2])
        costs = retraced_max_log(
            paths, alphabets, lambda words: distance(h, y, alphabets, words) / noise[None]
        )
        alpha = normalised_rank(paths, costs)
        return TileDetection(
            costs.llr, alpha=alpha, agreement=agreement(paths, alphabets, costs.llr < 0)
        )

    def derivatives(self, streams: int) -> Derivatives:
        """The rules need LLRs that are each the difference of two listed paths."""
        if self.combine == "log-sum" or self._by_order or len(set(self._pivots(streams))) < streams:
            return Derivatives()
        return self._derivatives(self._search(streams, self._orders(streams)))

    def check(self, receive: int, streams: int) -> None:
        """Refuse a list that is too large to hold."""
        super().check(receive, streams)
        if self.orders == "all":  # whose table may be too long to write out
            orders = (self.pivots or streams) * math.factorial(streams - 1)
        else:
            orders = len(self._pivots(streams))
        window = self._window(streams)
        size = window**2 if window else 2 ** max(self._sizes(streams))
        if orders > MAX_ORDERS or orders * size > MAX_PATHS:
            raise ValueError(
                f"orders={self.orders!r:.60} gives {orders:,} orders of {size} paths for "
                f"{streams} streams, and the limits are {MAX_ORDERS} orders and {MAX_PATHS:,} "
                "paths; use orders='sorted', 'cyclic' or 'bidirectional'"
            )

    def cost(self, receive: int, streams: int, prior: bool) -> Cost:
        """The same for every vector."""
        sent = self.constellations(streams)
        return list_cost(
            receive, sent, pivot_counts(sent, self.window), self._orders(streams), self.combine
        )

    def footprint(self, streams: int) -> int:
        """A path holds a symbol for each layer."""
        return self._footprint(streams, len(self._pivots(streams)), 2)

    def kernel(self, streams: int) -> Callable[..., TileDetection]:
        """The same search in C++."""
        options = {"log_sum": self.combine == "log-sum", "by_order": self._by_order}
        return self._kernel(streams, self._orders(streams), **options)

    def _orders(self, streams: int) -> np.ndarray | int:
        """The table of the orders, or their number if the channel decides them."""
        if self.orders == "sorted":
            return self.pivots or streams
        return fixed_orders(self.orders, streams, self.pivots)

    def _pivots(self, streams: int) -> list[int]:
        """A number for the pivot of each order."""
        orders = self._orders(streams)
        return list(range(orders)) if isinstance(orders, int) else orders[:, 0].tolist()


@dataclass(frozen=True)
class MPMHTByOrder(MPMHT):
    """What `by_order=True` calls."""

    _by_order: ClassVar[bool] = True
