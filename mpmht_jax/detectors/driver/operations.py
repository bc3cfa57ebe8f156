"""The real operations of the steps that detectors share, as docs/reference/cost.md defines them.

They are those of a plain scalar algorithm, which tests/oracles/counted/ carries out, and not of the
arrays here. A channel has n streams, and its Gram matrix is G = hᴴh/σ².
"""

from collections.abc import Sequence
from typing import NamedTuple

from mpmht_jax.signals.modulation import Axis, Constellation

BRANCH = 4
"""Adding (t − r·u)² to a path's metric. An MMSE factor takes one more, to subtract u²."""
LOG_ADD = 6
"""ln(eᵃ + eᵇ)."""


class Cost(NamedTuple):
    """The operations for each channel and for each vector, and a vector's nodes."""

    channel: int
    vector: int
    nodes: int = 0


def dot(length: int) -> int:
    """A complex inner product."""
    return 8 * length - 2


def gram(receive: int, n: int) -> int:
    """Half of G, which is Hermitian."""
    return n * (4 * receive - 1) + n * (n - 1) // 2 * dot(receive) + 1 + n * n


def match(receive: int, n: int) -> int:
    """hᴴy/σ²."""
    return n * (dot(receive) + 2)


def cholesky(n: int) -> int:
    """The triangle of a complex matrix, and the reciprocals of its diagonal."""
    return sum(4 * j + 2 + (n - 1 - j) * (8 * j + 2) for j in range(n))


def solve(n: int) -> int:
    """Substitution in that triangle."""
    return 4 * n * (n - 1) + 2 * n


def covariance(n: int) -> int:
    """(G + I)⁻¹, through the triangle and its inverse."""
    inverse = sum((n - gap) * (8 * gap - 4) for gap in range(1, n))
    product = sum(1 + 4 * (n - 1 - j) + j * (2 + 8 * (n - 1 - j)) for j in range(n))
    return n + cholesky(n) + inverse + product


def estimate(n: int) -> int:
    """One row of that covariance times the matched vector."""
    return dot(n) - 4


def sorting(n: int) -> int:
    """Ordering the streams after the first, each by its error given those before it."""
    return sum(1 + 6 * left + 4 * left * (left - 1) + left - 1 for left in range(2, n))


def slicing(axis: Axis) -> int:
    """Finding the nearest level: by its sign, or by scaling, shifting, rounding and clipping."""
    return axis.bits if axis.bits < 2 else 5


def scores(axis: Axis, prior: bool = False) -> int:
    """The log-likelihood of each level."""
    return 1 + (3 + prior) * axis.size


def weights(axis: Axis) -> int:
    """The exponentials of those scores, each less the largest."""
    return 3 * axis.size - 1


def moments(axis: Axis) -> int:
    """The mean and the variance from those weights, once their sum is known."""
    return 4 * axis.size + 2


def demap(axis: Axis, combine: str, prior: bool = False) -> int:
    """The extrinsic LLRs of an axis that is seen alone. Max-log scores only the levels it needs."""
    if axis.bits < 2:
        return axis.bits
    if combine == "max-log":
        return 2 + slicing(axis) + 3 + 4 * axis.bits
    return scores(axis, prior) + weights(axis) + axis.bits * (axis.size + prior)


def axes_of(constellations: Sequence[Constellation]) -> list[Axis]:
    """The real and the imaginary axis of each stream, BPSK's empty one too."""
    return [axis for c in constellations for axis in (c.real, c.imag)]


def largest_first(constellations: Sequence[Constellation]) -> list[Constellation]:
    """The order that is counted where the channel decides it."""
    return sorted(constellations, key=lambda c: -c.bits)
