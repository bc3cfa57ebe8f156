"""Where a frame's transmitters are, for the channels whose spread depends on that."""

import jax
import jax.numpy as jnp

from mpmht_jax.channels.protocols import HasPlaces
from mpmht_jax.link.fading import side_by_side
from mpmht_jax.link.link import by_channel
from mpmht_jax.link.slot.slot_link import SlotLink, antenna_link
from mpmht_jax.parts.abilities import offers


def draw_places(link: SlotLink, key: jax.Array) -> jax.Array | None:
    """Those `[2, transmit antennas]` of the fading with `key`, if any channel has them."""

    def places(alone: SlotLink, key: jax.Array) -> jax.Array:
        if not offers(alone.channel, HasPlaces):
            return jnp.zeros((2, alone.streams), float)
        return alone.channel.places(key, tuple(len(user.stream_bits) for user in alone.users))

    needed = any(offers(alone.channel, HasPlaces) for alone in by_channel(link))
    return side_by_side(places, antenna_link(link), key) if needed else None
