"""A small network that learns a gain for each bit."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp

from ldpc.runtime.checks import check_integer
from mpmht_jax.scaling.base import BitContext, known, multiply
from mpmht_jax.signals.broadcasting import like

_MAX_DEPTH = 4  # of a bit on an axis of 1024-QAM
_MAX_MAGNITUDE = 100.0  # beyond this a bit is certain, and training has seen few such


class NetworkScaling(nn.Module):
    """A gain from one hidden layer over each bit's features. Untrained, the gain is exactly 1.

    The features are the LLR's magnitude, its vector's mean magnitude, the rank, the agreement
    between pivots, the bit's position and the conditioning. One that a detector lacks is zero.
    """

    hidden: int = 16

    def __post_init__(self) -> None:
        check_integer("hidden", self.hidden, 1, 1024)
        super().__post_init__()

    @nn.compact
    def __call__(
        self, llr: jax.Array, alpha: jax.Array | None = None, context: BitContext | None = None
    ) -> jax.Array:
        """Scale `llr[..., total bits]`."""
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
        blank = 0 * magnitude  # unlike zeros, it is mapped and sharded as the LLRs are
        inputs = jnp.stack([blank + like(feature, blank) for feature in features], axis=-1)
        dense = functools.partial(nn.Dense, precision="highest")
        hidden = jnp.tanh(dense(self.hidden, name="hidden")(inputs))
        log_gain = dense(1, kernel_init=nn.initializers.zeros, name="gain")(hidden)[..., 0]
        return multiply(llr, jnp.exp(log_gain))
