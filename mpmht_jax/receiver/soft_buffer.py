"""The LLRs that a receiver keeps between the transmissions of a block."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp

import ldpc
from mpmht_jax.link.codes import Decoding


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SoftBuffer:
    """LLRs `[frames, M, transmissions, n]`, and the `place[frames, M]` of those now arriving."""

    code: ldpc.Transport = field(metadata={"static": True})
    llr: jax.Array
    place: jax.Array

    def added(self, llr: jax.Array) -> jax.Array:
        """The buffer with `llr[frames, M, n]` in their place."""
        here = self.place[..., None] == jnp.arange(self.llr.shape[2], dtype=jnp.int32)[None, None]
        return jnp.where(here[..., None], llr[:, :, None], self.llr)

    def latest(self, values: jax.Array) -> jax.Array:
        """What belongs to the arriving transmission, of `values[frames, M, transmissions · n]`."""
        pick = jax.vmap(jax.vmap(lambda rows, place: rows[place]))
        return pick(values.reshape(self.llr.shape), self.place)

    def decode(self, decoder: Callable[..., Decoding], llr: jax.Array) -> Decoding:
        """Decode `llr` together with the earlier ones."""
        found = decoder(self.code, jax.lax.collapse(self.added(llr), 2))
        return found._replace(extrinsic=jax.tree.map(self.latest, found.extrinsic))


Buffers = list[SoftBuffer] | None
"""One for each counted kind of user in a retransmission, and None in a first transmission."""
