"""Competitors for the bits of streams that are no pivot, which the list may never flip."""

import jax
import jax.numpy as jnp

from ldpc.runtime.fusion import materialized
from mpmht_jax.detectors.steps.alphabets import Alphabets
from mpmht_jax.detectors.steps.candidates import Costs, Paths, best_paths
from mpmht_jax.detectors.steps.trellis import Trellis
from mpmht_jax.signals.demapping import RealAxes
from mpmht_jax.signals.planes import Planes, pick, total


def with_side_branches(
    costs: Costs,
    paths: Paths,
    trellis: Trellis,
    alphabets: Alphabets,
    noise: jax.Array,
    prior: jax.Array | None,
) -> Costs:
    """Lower `costs` to those of leaving an order's best path at a stream that is no pivot.

    A side branch pays the change of its own layer's metric, as if the later layers could then do
    as well as before. That is exact for orthogonal columns, and otherwise tends to be cautious.
    """
    best, order = materialized(best_paths(paths)), trellis.order
    streams, orders, _, lanes = order.shape
    symbols: list[Planes] = []
    matched, precision = [], []
    for layer, stream in enumerate(order):
        r = trellis.r.re[layer, layer]
        matched.append(trellis.cancel(layer, symbols) * r / noise[None, None])
        precision.append((r * r - trellis.bias) / noise[None, None])
        code = alphabets.code(best.words[:, :, None], stream)
        symbols.append(materialized(alphabets.grid(stream).decode(code, alphabets.dtype)))

    # Each order holds the streams at other layers; the demapper wants them in their own order.
    layers = jnp.arange(streams, dtype=order.dtype)[:, None, None, None, None]
    layer_of = total(jnp.where(order[:, None] == layers.swapaxes(0, 1), layers, 0))
    by_layer = materialized((Planes.stack(matched)[:, None], jnp.stack(precision)[:, None]))
    outputs, weights = materialized(
        jax.tree.map(lambda x: x.reshape(streams, -1), pick(by_layer, layer_of))
    )
    llr = RealAxes(alphabets.constellations).demap(outputs, weights, "max-log")
    llr = llr.reshape(-1, orders, lanes)
    if prior is not None:
        llr += prior[:, None]
    bit = alphabets.unpack(best.words)
    side = Costs(
        (best.cost[None] + jnp.where(bit, -llr, 0)).min(1),
        (best.cost[None] + jnp.where(bit, 0, llr)).min(1),
    )
    is_pivot = (order[0] == alphabets.bits[0][None, :, None]).any(0)
    return jax.tree.map(lambda c, s: jnp.where(~is_pivot & (s < c), s, c), costs, side)
