"""A small network that corrects each LLR from what every order of the list found."""

import functools
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp

from ldpc.runtime.checks import check_integer
from mpmht_jax.scaling.base import ListContext, MissingRankError, multiply, ranks
from mpmht_jax.signals.broadcasting import like

_MAX_MAGNITUDE = 100.0  # beyond this a bit is certain, and training has seen few such
_TEMPERATURES = (1, 4)


class ListScaling(nn.Module):
    """`llr · exp(a) + sign(llr) · b`, with a and b from two hidden layers over each bit's features.

    It sees what `NetworkScaling` does, the stream's SINR, the cost of the best path, and how well
    each order supports the decision and its competitor. Orders are pooled, so the same weights
    serve any number of them. Untrained, it changes nothing. The detector must be `MPMHT`.
    The second layer also sees the mean of the first over the vector's bits.
    """

    hidden: int = 16
    reads_orders: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_integer("hidden", self.hidden, 1, 1024)
        super().__post_init__()

    @nn.compact
    def __call__(self, llr: jax.Array, alpha: jax.Array | None = None, context: Any = None) -> Any:
        """Scale `llr[..., total bits]`."""
        if not isinstance(context, ListContext):
            raise MissingRankError(
                "list-network needs the costs of each order, which mpmht and mpmht-sorted give "
                "when called with by_order=True; scale other detectors with network"
            )
        blank = 0 * jnp.sign(llr)  # unlike zeros, it is mapped and sharded as the LLRs are
        features = _features(llr, ranks(alpha, llr), context)
        inputs = jnp.stack([blank + like(feature, blank) for feature in features], axis=-1)
        dense = functools.partial(nn.Dense, precision="highest")
        hidden = nn.relu(dense(self.hidden, name="hidden")(inputs))
        whole = dense(self.hidden, name="vector")(hidden.mean(-2, keepdims=True))
        hidden = nn.relu(dense(self.hidden, name="mixed")(hidden) + whole)
        change = dense(2, kernel_init=nn.initializers.zeros, name="change")(hidden)
        return multiply(llr, jnp.exp(change[..., 0])) + jnp.sign(llr) * change[..., 1]


def _features(llr: jax.Array, alpha: jax.Array, context: ListContext) -> list[Any]:
    """Each broadcasts to `[..., total bits]`, and is of the order of 1."""
    size = jnp.minimum(jnp.abs(llr), _MAX_MAGNITUDE)
    magnitude = jnp.log1p(size)
    orders = context.order_costs.shape[-3]
    costs = [[context.order_costs[..., i, bit, :] for i in range(orders)] for bit in (0, 1)]
    least = [functools.reduce(jnp.minimum, own) for own in costs]
    best = jnp.minimum(*least)

    def support(bit: int, temperature: int) -> Any:
        """The mean weight of each order's best path with this bit, beside the best of all."""
        floor = jnp.where(least[bit] < jnp.inf, least[bit], 0)
        return sum(jnp.exp((floor - cost) / temperature) for cost in costs[bit]) / orders

    pooled = []
    for temperature in _TEMPERATURES:
        zero, one = support(0, temperature), support(1, temperature)
        pooled += [jnp.where(llr < 0, one, zero), jnp.where(llr < 0, zero, one)]
    pairs = list(zip(*costs, strict=True))
    own = [
        jnp.clip(one - zero, -_MAX_MAGNITUDE, _MAX_MAGNITUDE) * jnp.sign(llr) for zero, one in pairs
    ]
    behind = [jnp.minimum(jnp.minimum(*pair) - best, _MAX_MAGNITUDE) for pair in pairs]
    return [
        magnitude - 1.5,
        magnitude.mean(-1, keepdims=True) - 1.5,
        4 * jax.nn.sigmoid(-size).mean(-1, keepdims=True),
        2 * alpha - 1,
        0.0 if context.agreement is None else 2 * context.agreement - 1,
        context.depth / 2,
        context.log_condition,
        context.log_sinr - 1,
        context.log_sinr - context.log_sinr.mean(-1, keepdims=True),
        jnp.log1p(jnp.clip(best, 0, _MAX_MAGNITUDE)) - 1.5,
        sum(jnp.tanh(x / 4) for x in own) / orders,
        jnp.arcsinh(functools.reduce(jnp.minimum, own)) / 2,
        jnp.log1p(sum(behind) / orders),
        magnitude.min(-1, keepdims=True) - 1,
        jnp.log1p(jnp.exp(-size / 2).sum(-1, keepdims=True)) - 1,
        *(4 * share - 2 for share in pooled),
    ]
