"""One triangular system per order: the spatial trellises that a multi-pivot search walks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.fusion import kernel_results, materialized
from mpmht_jax.detectors.driver.sorting import sorted_orders
from mpmht_jax.detectors.multipivot.window import mmse_filter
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
