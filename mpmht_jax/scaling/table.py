"""A gain that is looked up by rank and magnitude, as hardware could."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from ldpc.runtime.checks import check_integer
from mpmht_jax.scaling.base import BitContext, multiply, ranks

_OCTAVES = 5  # of 1 + |LLR|


class TableScaling(nn.Module):
    """Multiplies each LLR by an entry of `gains[ranks, magnitudes]`. Untrained, all are 1.

    The row is ⌊ranks · √α⌋ and the column ⌊magnitudes · log₂(1 + |LLR|) / 5⌋, or else the last.
    """

    ranks: int = 8
    magnitudes: int = 8

    def __post_init__(self) -> None:
        check_integer("ranks", self.ranks, 1, 64)
        check_integer("magnitudes", self.magnitudes, 1, 64)
        super().__post_init__()

    @nn.nowrap
    def cells(self, llr: jax.Array, alpha: jax.Array | None) -> tuple[jax.Array, jax.Array]:
        """The row and the column of each LLR."""
        places = jnp.sqrt(ranks(alpha, llr)), jnp.log2(1 + jnp.abs(llr)) / _OCTAVES
        row, column = (
            jnp.minimum(jax.lax.stop_gradient(place) * count, count - 1).astype(jnp.int32)
            for place, count in zip(places, (self.ranks, self.magnitudes), strict=True)
        )
        return row, column

    @nn.compact
    def __call__(
        self, llr: jax.Array, alpha: jax.Array | None = None, context: BitContext | None = None
    ) -> jax.Array:
        """Scale `llr[..., total bits]`."""
        gains = jnp.asarray(
            self.param("gains", nn.initializers.ones, (self.ranks, self.magnitudes))
        )
        # An accelerator multiplies far faster than it gathers.
        row, column = (
            jax.nn.one_hot(cell, count, dtype=gains.dtype)
            for cell, count in zip(self.cells(llr, alpha), gains.shape, strict=True)
        )
        return multiply(llr, (jnp.matmul(row, gains, precision="highest") * column).sum(-1))
