"""The nodes and operations of the lattice search, as docs/reference/cost.md defines them."""

from collections.abc import Sequence

import jax

from mpmht_jax.detectors.driver import operations as ops
from mpmht_jax.detectors.driver.operations import Cost
from mpmht_jax.signals.modulation import Constellation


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
