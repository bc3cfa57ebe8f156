"""The multi-pivot search after LLL lattice reduction."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from ldpc.runtime.checks import check_integer
from ldpc.runtime.fusion import materialized
from ldpc.runtime.layout import Sizes
from mpmht_jax.core.part import real
from mpmht_jax.core.tile_sizes import Work
from mpmht_jax.detectors.driver.base import TiledDetector, TileDetection
from mpmht_jax.detectors.driver.operations import Cost
from mpmht_jax.detectors.lattice.search import (
    Lattice,
    lattice_cost,
    pivoted_lattice,
    reduction_operations,
    search_footprint,
)
from mpmht_jax.detectors.steps.alphabets import Alphabets
from mpmht_jax.detectors.steps.candidates import Paths, max_log, normalised_rank
from mpmht_jax.signals.planes import Planes, total
from mpmht_jax.signals.triangular import Factor, augment, gram_schmidt


class _Channel(NamedTuple):
    h: Planes
    mmse: Factor
    lattice: Lattice


@dataclass(frozen=True)
class LatticeMPMHT(TiledDetector):
    """Reduces the MMSE-extended channel, searches in the reduced basis, and maps back.

    The reduced basis hides the constellation's edges, so a pivot tries the values around its
    estimate, and each path is moved to the nearest valid vector before it is scored. The list
    has Nt·width² paths whatever the constellation, and need not hold a competitor for every bit.

    Attributes:
        width: Values tried on each axis of a pivot, from 2 to 16.
        clip: The largest LLR magnitude, which a bit with no competitor in the list also gets.
        delta: The LLL parameter, from 0.6 to 0.99.
    """

    width: int = 4
    clip: float = real(8.0, 0, strict=True)
    delta: float = real(0.75, 0.6, 0.99)
    work: ClassVar[Sizes] = Work.LATTICE
    uniform: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("width", self.width, 2, 16)

    def footprint(self, streams: int) -> int:
        """The search, and the points and errors that score its paths."""
        return search_footprint(streams, self.width**2) + 4 * (streams * self.width) ** 2

    def cost(self, receive: int, streams: int, prior: bool) -> Cost:
        """All but the reduction, whose rounds depend on the channel."""
        return lattice_cost(receive, self.constellations(streams), int(self.width))

    def prepare(self, h: Planes, noise: jax.Array) -> _Channel:
        """Reduce the basis in which neighbouring constellation points differ by 1."""
        mmse = gram_schmidt(augment(h, noise))
        step, _ = self._layout(h.shape[1], noise.dtype)
        lattice = pivoted_lattice(mmse.r * step[None], h.shape[1], self.delta)
        return _Channel(h, mmse, lattice)

    def search(
        self, state: _Channel, y: Planes, noise: jax.Array, prior: jax.Array | None
    ) -> TileDetection:
        """Build the list, and take max-log LLRs over it."""
        streams = y.shape[0]
        alphabets = Alphabets(self.constellations(streams), noise.dtype)
        step, corner = self._layout(streams, noise.dtype)
        target = state.mmse.rotate(y)[0] - (state.mmse.r * corner[None]).sum(1)
        whole, _ = state.lattice.candidates(target, (self.width, self.width))
        unbounded = corner[:, None, None] + whole * step[:, None, None]

        order = jnp.arange(streams)
        grid = alphabets.grid(order[:, None, None, None])
        index = materialized(grid.nearest(unbounded))
        error, points = y[:, None, None], materialized(grid.point(index))
        for stream in range(streams):
            error = error - state.h[:, stream, None, None] * points[stream][None]
        cost = total(materialized(error).abs2()) / noise[None, None]
        paths = materialized(Paths(cost, alphabets.pack(list(grid.code(index)), order)))
        costs = max_log(paths, alphabets.unpack)
        llr = jnp.clip(costs.llr, -self.clip, self.clip)
        reducing = reduction_operations(streams, state.lattice.rounds)
        return TileDetection(llr, alpha=normalised_rank(paths, costs), preparation=reducing)

    def _layout(self, streams: int, dtype: jnp.dtype) -> tuple[jax.Array, Planes]:
        """The spacing and the lowest point `[Nt, 1]` of each stream's constellation."""
        rows = [
            (2 * c.unit, c.real.levels[-1], c.imag.levels[-1]) for c in self.constellations(streams)
        ]
        step, re, im = jnp.asarray(rows, dtype).T[..., None]
        return step, Planes(re, im)
