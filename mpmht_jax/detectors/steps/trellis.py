"""The orders of a multi-pivot search, and the triangular system, or spatial trellis, of each."""

import itertools
from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.checks import match_choice
from ldpc.runtime.fusion import kernel_results, materialized
from mpmht_jax.detectors.driver.sorting import sorted_orders
from mpmht_jax.detectors.steps.window import mmse_filter
from mpmht_jax.signals.planes import Planes, columns, pick
from mpmht_jax.signals.triangular import Factor, augment, gram_schmidt


class Trellis(NamedTuple):
    """For each of O orders, ‖y − hx‖² = Σ_k (|z_k − Σ_{j≤k} r_kj x_j|² − bias |x_k|²) + offset.

    Layer 0 is the pivot, so `r` is lower triangular. The equality holds up to one constant that
    all orders share. Every field has an axis of length 1 for the paths.

    Attributes:
        order: The stream at each layer, `[Nt, O, 1, T]`.
        r: `[Nt, Nt, O, 1, T]`, with a real diagonal.
        z: `[Nt, O, 1, T]`.
        offset: `[O, 1, T]`.
        bias: σ² for an MMSE factor and otherwise zero, `[1, 1, T]`.
        estimate: The pivot's unbiased MMSE estimate `[O, 1, T]`, if a window needs it.
    """

    order: jax.Array
    r: Planes
    z: Planes
    offset: jax.Array
    bias: jax.Array
    estimate: Planes | None = None

    def branch_metric(self, layer: int, sample: Planes, symbol: Planes) -> jax.Array:
        """What `symbol` adds to a path whose earlier layers left `sample`."""
        return (sample - symbol * self.r.re[layer, layer]).abs2() - self.bias * symbol.abs2()

    def equaliser(self, layer: int) -> jax.Array:
        """The factor on a layer's sample after which the nearest point has the least metric."""
        r, bias = jax.lax.stop_gradient((self.r.re[layer, layer], self.bias))
        return materialized(r / jnp.maximum(r * r - bias, jnp.finfo(r.dtype).eps ** 2))

    def cancel(self, layer: int, earlier: list[Planes]) -> Planes:
        """What is left `[O, S, T]` of a layer's sample without the symbols of earlier layers."""
        rest = self.z[layer]
        for j, symbol in enumerate(earlier):
            rest = rest - self.r[layer, j] * symbol
        return rest


class Factors(NamedTuple):
    """The part of a `Trellis` that depends on the channel alone."""

    order: jax.Array
    factor: Factor
    bias: jax.Array
    mmse: Factor | None = None
    pivot_filter: Planes | None = None

    def with_estimates(self, h: Planes, noise: jax.Array) -> "Factors":
        """Add the filter `[Nt, O, T]` that gives a `Trellis` its `estimate`."""
        rows = mmse_filter(self.mmse or gram_schmidt(augment(h, noise)), noise)
        return self._replace(pivot_filter=materialized(pick(rows[:, :, None], self.order[0])))

    def trellis(self, y: Planes) -> Trellis:
        """Add the received vectors `y[Nt, T]`."""
        estimate = self.pivot_filter and (self.pivot_filter * y[:, None]).sum()
        if self.mmse is not None:
            y, _ = self.mmse.rotate(y)
        z, offset = self.factor.rotate(y[:, None])
        fields = self.order, self.factor.r[::-1, ::-1], z[::-1], offset, self.bias[None], estimate
        return kernel_results(Trellis(*jax.tree.map(lambda x: x[..., None, :], fields)))


def fixed_factors(h: Planes, orders: np.ndarray) -> Factors:
    """Triangularise `h[Nt, Nt, T]` in each of `orders[O, Nt]`."""
    order = jnp.broadcast_to(orders.T[:, :, None].astype(np.int32), (*orders.T.shape, h.shape[-1]))
    ordered = h.map(lambda x: columns(x, orders.T[::-1]))
    return Factors(order, gram_schmidt(ordered), jnp.zeros_like(h.re[0, 0]))


def sorted_factors(h: Planes, noise: jax.Array, pivots: int) -> Factors:
    """Factor rᴴr = hᴴh + σ²I once per pivot, with the other streams strongest first."""
    streams = h.shape[1]
    mmse = gram_schmidt(augment(h, noise))
    # The lower half of q is σ r⁻¹, a square root of the MMSE error covariance.
    root = mmse.q[streams:]
    order = sorted_orders(materialized((root[:, None] * root[None].conj()).sum(2)), pivots)
    options = mmse.r.transpose()[:, :, None, None]
    return Factors(order, gram_schmidt(pick(options, materialized(order[::-1]))), noise, mmse)


ORDERS = ("cyclic", "bidirectional", "all", "sorted")

Orders = str | tuple[tuple[int, ...], ...]


def checked_orders(orders: str | Sequence[Sequence[int]]) -> Orders:
    """Validate a name or explicit orders, and return them in hashable form."""
    if isinstance(orders, str):
        return match_choice("orders", orders, ORDERS)
    try:
        rows = [list(order) for order in orders]
        valid = bool(rows and rows[0]) and all(
            all(isinstance(stream, Integral) for stream in row)
            and sorted(row) == list(range(len(rows[0])))
            for row in rows
        )
    except TypeError:
        valid = False
    if not valid:
        raise ValueError(
            f"orders={orders!r} is not allowed; use {', '.join(ORDERS)}, or permutations of the "
            "streams 0 to Nt − 1, each with its pivot first, such as ((0, 1), (1, 0))"
        )
    return tuple(tuple(map(int, row)) for row in rows)


def fixed_orders(orders: Orders, streams: int, pivots: int | None = None) -> np.ndarray:
    """The table `[orders, Nt]` of any orders but "sorted", kept to the first `pivots` streams."""
    if not isinstance(orders, str):
        if len(orders[0]) != streams:
            raise ValueError(
                f"orders={orders} permute {len(orders[0])} streams, but h has {streams}; give "
                f"permutations of 0 to {streams - 1}"
            )
        return np.array(orders)
    steps = (-1, 1) if orders == "bidirectional" else (-1,)
    cycles = (
        tuple((pivot + step * layer) % streams for layer in range(streams))
        for step in steps
        for pivot in range(streams)
    )
    # With one or two streams a reversed cycle is the cycle itself.
    rows = dict.fromkeys(itertools.permutations(range(streams)) if orders == "all" else cycles)
    return np.array([row for row in rows if row[0] < (pivots or streams)])
