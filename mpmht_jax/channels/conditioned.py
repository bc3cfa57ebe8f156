"""The i.i.d. Rayleigh channel, given that its condition number exceeds a minimum."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from ldpc.runtime.checks import check_number
from mpmht_jax.channels.spectrum import conditioned_eigenvalues
from mpmht_jax.signals.draws import complex_normal


@dataclass(frozen=True)
class IllConditioned:
    """Rayleigh matrices whose largest singular value is over `minimum` times their smallest.

    The law is exactly that of discarding all other draws. The event concerns only the singular
    values, so these are drawn by themselves and given uniformly random singular vectors. It does
    not depend on the matrix's norm, so entries keep their mean power of 1.

    Attributes:
        minimum: From 1 to 100,000; beyond that, rounding to float32 decides the condition number.
    """

    minimum: float = 500.0

    def __post_init__(self) -> None:
        check_number("minimum", self.minimum, 1, 1e5)

    def __call__(self, key: jax.Array, shape: tuple[int, int, int]) -> jax.Array:
        """Draw `h[draws, Nr, Nt]`."""
        draws, receive, streams = shape
        rank, longer = sorted((receive, streams))
        if rank < 2:
            raise ValueError(
                f"a {receive}×{streams} channel always has condition number 1; give "
                "IllConditioned at least 2 streams and 2 receive antennas"
            )
        values, left, right = jax.random.split(key, 3)
        singular = jnp.sqrt(conditioned_eigenvalues(values, draws, rank, longer, self.minimum))
        u, v = _orthonormal(left, rank, receive, draws), _orthonormal(right, rank, streams, draws)
        h = (u[:, :, None] * (singular[:, None] * v)[:, None]).sum(0)
        return jnp.moveaxis(h, -1, 0)


def _orthonormal(key: jax.Array, count: int, length: int, draws: int) -> jax.Array:
    """Uniformly random orthonormal vectors `[count, length, draws]`, by Gram-Schmidt."""

    def add(k: int, basis: jax.Array) -> jax.Array:
        vector = gaussian[k]
        # The second pass removes what rounding left of the first.
        for _ in range(2):
            vector -= (basis * (basis.conj() * vector[None]).sum(1, keepdims=True)).sum(0)
        return basis.at[k].set(vector / jnp.linalg.norm(vector, axis=0, keepdims=True))

    gaussian = complex_normal(key, (count, length, draws))
    return jax.lax.fori_loop(0, count, add, jnp.zeros_like(gaussian))
