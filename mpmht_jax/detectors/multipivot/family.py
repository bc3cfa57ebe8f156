"""What the multi-pivot detectors have in common: limits, back ends and ways to a derivative."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from ldpc.runtime.backend import check_backend, use_backend
from ldpc.runtime.checks import check_integer
from ldpc.runtime.layout import Sizes, is_cpu_program
from mpmht_jax.core.tile_sizes import Work
from mpmht_jax.detectors.detection import Detection
from mpmht_jax.detectors.driver.base import Derivatives, TiledDetector, TileDetection
from mpmht_jax.detectors.driver.inputs import Inputs
from mpmht_jax.detectors.driver.normalising import square_channel, square_vector
from mpmht_jax.detectors.multipivot.kernel import (
    Search,
    multi_pivot_kernel,
    with_kernel_derivatives,
)
from mpmht_jax.detectors.steps.alphabets import Alphabets
from mpmht_jax.detectors.steps.trellis import Factors, Trellis
from mpmht_jax.signals.planes import Planes


@dataclass(frozen=True)
class MultiPivot(TiledDetector):
    """The base of `MPMHT` and `SoftMPMHT`.

    Attributes:
        pivots: How many streams are pivots; None for all. Sorted orders take the weakest streams,
            and the other named orders take the first.
        window: A pivot takes only this many levels on each axis, those nearest to its stream's
            MMSE estimate. None, or a window that holds every constellation, takes them all.
        backend: "jax" forces the JAX reference, "kernel" requires the C++ kernels to be built,
            and None follows `use_backend`.
    """

    pivots: int | None = field(default=None, kw_only=True)
    window: int | None = field(default=None, kw_only=True)
    backend: str | None = field(default=None, kw_only=True)
    work: ClassVar[Sizes] = Work.LIST
    max_streams: ClassVar[int] = 16  # kMaxStreams in alphabets.h

    def __post_init__(self) -> None:
        super().__post_init__()
        check_backend(self.backend)
        if self.pivots is not None:
            check_integer("pivots", self.pivots, 1, self.max_streams)
        if self.window is not None:
            self._set("window", check_integer("window", self.window, 2, hint=", or None for all"))

    def check(self, receive: int, streams: int) -> None:
        """Require a stream for each pivot."""
        if self.pivots is not None:
            check_integer("pivots", self.pivots, 1, streams)

    def detect(
        self, y: ArrayLike, h: ArrayLike, noise: ArrayLike, prior: ArrayLike | None
    ) -> Detection:
        """Detect on the chosen back end."""
        with use_backend(self.backend):
            return super().detect(y, h, noise, prior)

    @abstractmethod
    def retrace(
        self, h: Planes, y: Planes, noise: jax.Array, prior: jax.Array | None
    ) -> TileDetection:
        """`prepare` and `search` for `h[Nr, Nt, T]`, in a form that is cheap to differentiate."""

    def _derivatives(self, search: Search) -> Derivatives:
        """Those of `retrace`, for a search that the derivative kernels have too."""

        def retrace(inputs: Inputs) -> TileDetection:
            return self.in_tiles(lambda h, _: h, self.retrace, inputs)

        if not is_cpu_program():
            return Derivatives(retrace)
        # A subclass's `evaluate` acts on the result of these rules, and must not act twice.
        return Derivatives(retrace, with_kernel_derivatives(super().evaluate, retrace, search))

    def _trellis(self, h: Planes, y: Planes, noise: jax.Array) -> Trellis:
        """The trellises of `h[Nr, Nt, T]` and `y[Nr, T]`."""
        square, reduction = square_channel(h)
        return self.prepare(square, noise).trellis(square_vector(reduction, y, h.shape[1]))

    def _window(self, streams: int) -> int | None:
        """`window`, unless it leaves nothing out."""
        return self.window if self.window and self.window < self._levels(streams) else None

    def _alphabets(self, streams: int, dtype: DTypeLike) -> Alphabets:
        return Alphabets(self.constellations(streams), dtype, self._window(streams))

    def _centred(self, factors: Factors, h: Planes, noise: jax.Array) -> Factors:
        """`factors`, with what a window needs to find its place."""
        return factors.with_estimates(h, noise) if self._window(h.shape[1]) else factors

    def _search(self, streams: int, orders: np.ndarray | int, soft: bool = False) -> Search:
        return Search(self._sizes(streams), orders, soft, self._window(streams))

    def _sizes(self, streams: int) -> list[int]:
        return [c.bits for c in self.constellations(streams)]

    def _footprint(self, streams: int, orders: int, per_layer: int) -> int:
        """The factors of each order, and `per_layer` numbers for each layer of each path."""
        paths = (self._window(streams) or self._levels(streams)) ** 2
        return 8 * streams**2 * (orders + 2) + orders * paths * (per_layer * streams + 4)

    def _kernel(
        self, streams: int, orders: np.ndarray | int, **options: Any
    ) -> Callable[..., TileDetection]:
        """The C++ search, for a table of orders or a number of sorted ones."""
        sizes, window = self._sizes(streams), self._window(streams)

        def run(inputs: Inputs, llr_only: bool = False) -> TileDetection:
            brief = llr_only and not options.get("by_order")
            llr, *more = multi_pivot_kernel(
                *inputs, sizes=sizes, orders=orders, window=window, llr_only=brief, **options
            )
            alpha, agreement, *costs = more or (llr, llr)
            pairs = (
                jnp.stack(costs, 2).reshape(*llr.shape[:2], -1, 2, sum(sizes)) if costs else None
            )
            return TileDetection(llr, alpha=alpha, agreement=agreement, order_costs=pairs)

        return run
