"""The multi-pivot search on a lattice without bounds, in an LLL-reduced basis."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.detectors.driver import operations as ops
from mpmht_jax.detectors.driver.operations import Cost
from mpmht_jax.detectors.lattice.lll import lll
from mpmht_jax.signals.loops import short_scan
from mpmht_jax.signals.modulation import Constellation
from mpmht_jax.signals.planes import Planes, columns
from mpmht_jax.signals.triangular import Factor, gram_schmidt


class Lattice(NamedTuple):
    """A basis, triangularised once for each of O pivots with that pivot as its last column.

    Attributes:
        factor: Its QR factors, `[n, n, O, T]`.
        transform: The columns of each order in terms of the original basis, `[n, n, O, T]`.
        rounds: Those of its reduction, `[T]`.
    """

    factor: Factor
    transform: Planes
    rounds: jax.Array

    def candidates(self, target: Planes, window: tuple[int, int]) -> tuple[Planes, jax.Array]:
        """Try the whole numbers around each pivot's estimate, and round the other coefficients.

        Args:
            target: `[n, T]`.
            window: How many values to try on the real and on the imaginary axis; S in all.

        Returns:
            Coefficients `[n, O, S, T]` in the original basis, and their squared distances.
        """
        z, _ = self.factor.rotate(jax.lax.stop_gradient(target)[:, None])
        n = z.shape[0]
        # Above, what is left of the target; below, minus the coefficients chosen so far.
        columns = Planes.concatenate([self.factor.r, self.transform])[:, :, :, None]
        rest = Planes.concatenate([z, z * 0])[:, :, None]

        def estimate(rest: Planes, layer: jax.Array | int) -> Planes:
            return rest[layer] / columns.re[layer, layer]

        def around(centre: jax.Array, steps: np.ndarray) -> jax.Array:
            lowest = jnp.round(centre - float(steps.max()) / 2)
            return lowest + jnp.asarray(steps.reshape(1, -1, 1), centre.dtype)

        def cancel(carry: tuple[Planes, Planes], layer: jax.Array) -> tuple[tuple, None]:
            rest, chosen = carry
            rest = rest - columns[:, layer] * chosen[None]
            return (rest, estimate(rest, jnp.maximum(layer - 1, 0)).map(jnp.round)), None

        centre, steps = estimate(rest, n - 1), np.indices(window)
        pivot = Planes(around(centre.re, steps[0]), around(centre.im, steps[1]))
        rest = rest.map(lambda x: jnp.broadcast_to(x, (2 * n, *pivot.shape)))
        (rest, _), _ = short_scan(cancel, (rest, pivot), jnp.arange(n), reverse=True)
        return rest[n:] * -1, rest[:n].abs2().sum(0)


def search_footprint(n: int, paths: int) -> int:
    """About how many real numbers one target needs at once, with `paths` for each of n pivots."""
    return 16 * n**3 + 8 * n**2 * paths


def pivoted_lattice(r: Planes, pivots: int, delta: float | None) -> Lattice:
    """Reduce the triangular basis `r[n, n, T]`, unless `delta` is None, and factor each order.

    The pivots are the last columns, which reduction leaves with the least margin for rounding.
    """
    r = jax.lax.stop_gradient(r)
    n = r.shape[0]
    if delta is None:
        transform = Planes.split(jnp.broadcast_to(jnp.eye(n, dtype=r.re.dtype)[..., None], r.shape))
        rounds = jnp.zeros(r.shape[2:], jnp.int32)
    else:
        transform, rounds = lll(r, delta)
        r = (r[:, :, None] * transform[None]).map(lambda x: x.sum(1))
    orders = np.array([[*range(p), *range(p + 1, n), p] for p in range(n - pivots, n)]).T
    r, transform = jax.tree.map(lambda x: columns(x, orders), (r, transform))
    return Lattice(gram_schmidt(r), transform, rounds)


def lattice_cost(receive: int, constellations: Sequence[Constellation], width: int) -> Cost:
    """All but the reduction."""
    n, bits = len(constellations), sum(c.bits for c in constellations)
    basis = n + ops.cholesky(n) + n * n + n * ops.dot(n)
    channel = ops.gram(receive, n) + basis + ops.gram(n, n) - 1 - n * n + n * ops.cholesky(n)
    target = ops.match(receive, n) + ops.solve(n) + 4 * n + n * ops.dot(n)
    # A path is rounded in the reduced basis, mapped back, clipped, and scored.
    path = 4 * n * (n - 1) + 4 * (n - 1) + n * ops.dot(n) + 4 * n
    path += 4 * n * (n - 1) + 2 * n * (ops.BRANCH + 1) + bits
    paths = n * width**2
    return Cost(channel, target + n * (ops.solve(n) + 6) + paths * path + 3 * bits, 2 * n * paths)


def reduction_operations(n: int, rounds: jax.Array) -> jax.Array:
    """Rounds of `lll`, each with all of its subtractions and rotations, needed or not."""
    shortening = sum((n - 1 - j) * (6 + 8 * (j + 1 + n)) for j in range(n - 1))
    even, odd = (sum(12 + 20 * (n - i) for i in range(first, n - 1, 2)) for first in (0, 1))
    return rounds * shortening + (rounds + 1) // 2 * even + rounds // 2 * odd
