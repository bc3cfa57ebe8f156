"""The i.i.d. Rayleigh channel, given that its condition number exceeds a minimum."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from ldpc.runtime.internals import is_traced
from mpmht_jax.channels.base import ChannelModel, Shape
from mpmht_jax.channels.eigenvalues import check_minimum, conditioned_eigenvalues
from mpmht_jax.core.part import real
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.draws import complex_normal, split_key


@dataclass(frozen=True)
class IllConditioned(ChannelModel):
    """Rayleigh matrices whose largest singular value is over `minimum` times their smallest.

    The law is exactly that of discarding all other draws. The event concerns only the singular
    values, so these are drawn by themselves and given uniformly random singular vectors. It does
    not depend on the matrix's norm, so entries keep their mean power of 1.

    Attributes:
        minimum: From 1 to 100,000; beyond that, rounding to float32 decides the condition number.
    """

    minimum: float = real(500.0, 1, 1e5)

    def check(self, antennas: int, streams: int) -> None:
        """Require a size at which the event can be sampled."""
        if min(antennas, streams) < 2:
            raise ValueError(
                f"a {antennas}×{streams} channel always has condition number 1; give "
                "IllConditioned at least 2 streams and 2 receive antennas"
            )
        if not is_traced(self.minimum):
            check_minimum(min(antennas, streams), max(antennas, streams), float(self.minimum))

    def draw(self, key: jax.Array, shape: Shape) -> jax.Array:
        """Draw `h[draws, Nr, Nt]`."""
        draws, receive, streams = shape
        rank, longer = sorted((receive, streams))
        values, left, right = split_key(key, 3)
        singular = jnp.sqrt(conditioned_eigenvalues(values, draws, rank, longer, self.minimum))
        u, v = _orthonormal(left, rank, receive, draws), _orthonormal(right, rank, streams, draws)
        h = (u[:, :, None] * scaled(v, singular[:, None])[:, None]).sum(0)
        return jnp.moveaxis(h, -1, 0)


def _orthonormal(key: jax.Array, count: int, length: int, draws: int) -> jax.Array:
    """Uniformly random orthonormal vectors `[count, length, draws]`, by Gram-Schmidt."""

    def add(k: int, basis: jax.Array) -> jax.Array:
        vector = gaussian[k]
        # The second pass removes what rounding left of the first.
        for _ in range(2):
            vector -= (basis * (basis.conj() * vector[None]).sum(1, keepdims=True)).sum(0)
        return basis.at[k].set(scaled(vector, 1 / jnp.linalg.norm(vector, axis=0)))

    gaussian = complex_normal(key, (count, length, draws))
    return jax.lax.fori_loop(0, count, add, jnp.zeros_like(gaussian))
