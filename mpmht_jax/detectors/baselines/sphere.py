"""The sphere decoder: exact ML decisions and clipped max-log LLRs from one depth-first search."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp

from ldpc.runtime.checks import check_integer
from ldpc.runtime.layout import Sizes
from mpmht_jax.core.part import Fixed, real
from mpmht_jax.core.tile_sizes import Work
from mpmht_jax.detectors.baselines.cost import sphere_cost, sphere_search
from mpmht_jax.detectors.baselines.depth_first import Problem, solve
from mpmht_jax.detectors.baselines.tree import (
    Tree,
    label_bits,
    label_depth,
    sorted_tree,
)
from mpmht_jax.detectors.driver.base import TiledDetector, TileDetection
from mpmht_jax.detectors.driver.operations import Cost
from mpmht_jax.signals.planes import Planes, diagonal_of, total


@dataclass(frozen=True)
class Sphere(TiledDetector):
    """A single Schnorr-Euchner search that drops a branch once it can improve no LLR.

    The result's `nodes` counts the nodes visited in the real-valued tree, at least 2·Nt. It is
    exact unless `truncated`.

    Attributes:
        clip: The largest LLR magnitude; the work grows quickly with it. With 0 the LLRs are zero
            and only the decisions are found.
        max_nodes: The budget of one vector. A search that spends it returns its best so far.
    """

    clip: float = real(20.0, 0, 1e30)
    max_nodes: int = 1_000_000
    work: ClassVar[Sizes] = Work.SPHERE
    uniform: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.clip, float) and not self.clip:
            self._set("clip", Fixed(0))
        check_integer("max_nodes", self.max_nodes, 16, 2**31 - 1)

    def footprint(self, streams: int) -> int:
        """The tree and the state of its search, each with the copy that a lane works on."""
        return 40 * streams**2 + 64 * streams

    def cost(self, receive: int, streams: int, prior: bool) -> Cost:
        """All but the search, which counts for itself."""
        return sphere_cost(receive, self.constellations(streams), not isinstance(self.clip, Fixed))

    def prepare(self, h: Planes, noise: jax.Array) -> Tree:
        """Sort and triangularise."""
        constellations = self.constellations(h.shape[1])
        # Regularising keeps the worst searches short. Where the points differ in energy, its
        # penalty also loosens the pruning, and half the noise variance visits the fewest nodes.
        shares = jnp.asarray([[1.0 if c.bits <= 2 else 0.5] for c in constellations], noise.dtype)
        # On a silent stream the penalty alone would keep every branch open.
        regulariser = shares * jnp.minimum(noise[None], total(h.abs2()))
        return sorted_tree(h, noise, constellations, regulariser)

    def search(
        self, state: Tree, y: Planes, noise: jax.Array, prior: jax.Array | None
    ) -> TileDetection:
        """Search every vector's tree."""
        constellations = self.constellations(y.shape[0])
        depth, z = label_depth(constellations), state.rotate(y)
        diagonal = diagonal_of(state.r)
        problem = Problem(state.r, diagonal, state.reach, state.penalty, z, self.clip * noise)

        soft = not isinstance(self.clip, Fixed)
        found = solve(problem, depth if soft else 0, self.max_nodes)
        bits = state.unsort(label_bits(found.label, depth), constellations)
        size = jnp.zeros(bits.shape, z.dtype)
        if soft:
            size = jnp.minimum(state.unsort(found.gap, constellations) / noise[None], self.clip)
        llr = jnp.where(bits, -size, size)
        counts = (x.astype(z.dtype) for x in (found.nodes, found.leaves, found.cancelled))
        operations, truncated = sphere_search(constellations, soft, *counts), found.level < len(z)
        return TileDetection(
            llr, bits, nodes=found.nodes, truncated=truncated, operations=operations
        )
