"""Small networks that correct each LLR from what is known of its bit."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.arrays import detached
from ldpc.runtime.checks import check_integer
from mpmht_jax.core.part import learned
from mpmht_jax.receiver.scalings.context import BitContext, MissingRankError, known, multiply, ranks
from mpmht_jax.receiver.scalings.rules import Scaling
from mpmht_jax.signals.broadcasting import like

_MAX_DEPTH = 4  # of a bit on an axis of 1024-QAM
_MAX_MAGNITUDE = 100.0  # beyond this a bit is certain, and training has seen few such
_TEMPERATURES = (1, 4)


@dataclass(frozen=True, eq=False)
class Network(Scaling):
    """Dense layers of `hidden` units, whose `weights` hold a `kernel` and a `bias` for each."""

    hidden: int = 16
    weights: Any = learned()

    def __post_init__(self) -> None:
        check_integer("hidden", self.hidden, 1, 1024)
        random, layers, initial = np.random.RandomState(0), self._layers(), {}
        for name, (inputs, outputs) in layers.items():
            # The last layer starts at 0, so that an untrained network changes nothing.
            spread = inputs**-0.5 * (name != list(layers)[-1])
            kernel = random.normal(0, spread, (inputs, outputs))
            initial[name] = {"kernel": np.float32(kernel), "bias": np.zeros(outputs, np.float32)}
        self._set("weights", jax.tree.map(detached, self.weights or initial))
        if jax.tree.map(np.shape, self.weights) != (shapes := jax.tree.map(np.shape, initial)):
            raise ValueError(f"weights do not fit hidden={self.hidden}; give the shapes {shapes}")

    def _layers(self) -> dict[str, tuple[int, int]]:
        """The inputs and outputs of each layer."""
        raise NotImplementedError

    def _dense(self, name: str, x: jax.Array) -> jax.Array:
        kernel, bias = (jnp.asarray(self.weights[name][key], x.dtype) for key in ("kernel", "bias"))
        product = jnp.matmul(x, kernel, precision="highest")
        return product + like(bias, product)


@dataclass(frozen=True, eq=False)
class NetworkScaling(Network):
    """A gain from one hidden layer over each bit's features. Untrained, the gain is exactly 1.

    The features are the LLR's magnitude, its vector's mean magnitude, the rank, the agreement
    between pivots, the bit's position and the conditioning. One that a detector lacks is zero.
    """

    def _layers(self) -> dict[str, tuple[int, int]]:
        return {"hidden": (6, self.hidden), "gain": (self.hidden, 1)}

    def scale(self, llr: jax.Array, alpha: Any, context: Any) -> jax.Array:
        context = known(context)
        magnitude = jnp.log1p(jnp.minimum(jnp.abs(llr), _MAX_MAGNITUDE))
        features = (
            magnitude - 1.5,
            magnitude.mean(-1, keepdims=True) - 1.5,
            0.0 if alpha is None else 2 * alpha - 1,
            0.0 if context.agreement is None else 2 * context.agreement - 1,
            context.depth * (2 / _MAX_DEPTH),
            context.log_condition,
        )
        hidden = jnp.tanh(self._dense("hidden", _stacked(features, llr)))
        return multiply(llr, jnp.exp(self._dense("gain", hidden)[..., 0]))


@dataclass(frozen=True, eq=False)
class ListScaling(Network):
    """`llr · exp(a) + sign(llr) · b`, with a and b from two hidden layers over each bit's features.

    It sees what `NetworkScaling` does, the stream's SINR, the cost of the best path, and how well
    each order supports the decision and its competitor. Orders are pooled, so the same weights
    serve any number of them. Untrained, it changes nothing. The detector must be `MPMHT`.
    The second layer also sees the mean of the first over the vector's bits.
    """

    reads_orders: ClassVar[bool] = True

    def _layers(self) -> dict[str, tuple[int, int]]:
        square = self.hidden, self.hidden
        first, last = (15 + 2 * len(_TEMPERATURES), self.hidden), (self.hidden, 2)
        return {"hidden": first, "vector": square, "mixed": square, "change": last}

    def scale(self, llr: jax.Array, alpha: Any, context: Any) -> jax.Array:
        if context is None or context.order_costs is None:
            raise MissingRankError(
                "list-network needs the costs of each order, which mpmht and mpmht-sorted give "
                "when called with by_order=True; scale other detectors with network"
            )
        inputs = _stacked(_list_features(llr, ranks(alpha, llr), context), llr)
        hidden = jax.nn.relu(self._dense("hidden", inputs))
        whole = self._dense("vector", hidden.mean(-2, keepdims=True))
        change = self._dense("change", jax.nn.relu(self._dense("mixed", hidden) + whole))
        return multiply(llr, jnp.exp(change[..., 0])) + jnp.sign(llr) * change[..., 1]


def _stacked(features: Sequence[Any], llr: jax.Array) -> jax.Array:
    """`[..., total bits, features]`."""
    blank = 0 * jnp.sign(llr)  # unlike zeros, it is mapped and sharded as the LLRs are
    return jnp.stack([blank + like(feature, blank) for feature in features], axis=-1)


def _list_features(llr: jax.Array, alpha: jax.Array, context: BitContext) -> list[Any]:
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
