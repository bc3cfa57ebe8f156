"""What the multi-pivot detectors have in common: their limits and their choice of back end."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.runtime.backend import check_backend, use_backend
from ldpc.runtime.checks import check_integer
from ldpc.runtime.layout import Sizes
from mpmht_jax.detectors.detection import Detection
from mpmht_jax.detectors.driver.base import Found, TiledDetector
from mpmht_jax.detectors.driver.inputs import MAX_STREAMS, Inputs
from mpmht_jax.detectors.multipivot.kernel import multi_pivot_kernel
from mpmht_jax.execution.work import Work


@dataclass(frozen=True)
class MultiPivot(TiledDetector):
    """The base of `MPMHT` and `SoftMPMHT`.

    Attributes:
        pivots: How many streams are pivots; None for all. Sorted orders take the weakest streams,
            and the other named orders take the first.
        backend: "jax" forces the JAX reference, "kernel" requires the C++ kernels to be built,
            and None follows `use_backend`.
    """

    pivots: int | None = field(default=None, kw_only=True)
    backend: str | None = field(default=None, kw_only=True)
    work: ClassVar[Sizes] = Work.LIST

    def __post_init__(self) -> None:
        super().__post_init__()
        check_backend(self.backend)
        if self.pivots is not None:
            check_integer("pivots", self.pivots, 1, MAX_STREAMS)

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

    def _footprint(self, streams: int, orders: int, per_layer: int) -> int:
        """The factors of each order, and `per_layer` numbers for each layer of each path."""
        paths = self._levels(streams) ** 2
        return 8 * streams**2 * (orders + 2) + orders * paths * (per_layer * streams + 4)

    def _kernel(
        self, streams: int, orders: np.ndarray | int, **options: Any
    ) -> Callable[..., Found]:
        """The C++ search, for a table of orders or a number of sorted ones."""
        sizes = [c.bits for c in self.constellations(streams)]

        def run(inputs: Inputs, llr_only: bool = False) -> Found:
            brief = llr_only and not options.get("by_order")
            llr, *more = multi_pivot_kernel(
                *inputs, sizes=sizes, orders=orders, llr_only=brief, **options
            )
            alpha, agreement, *costs = more or (llr, llr)
            pairs = (
                jnp.stack(costs, 2).reshape(*llr.shape[:2], -1, 2, sum(sizes)) if costs else None
            )
            return Found(llr, alpha=alpha, agreement=agreement, order_costs=pairs)

        return run
