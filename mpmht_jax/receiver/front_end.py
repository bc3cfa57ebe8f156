"""From an observation to a detector's arguments: estimate the channel, and whiten."""

from collections.abc import Callable
from functools import partial

import jax

from mpmht_jax.link.impairments import reject_interference
from mpmht_jax.link.link import Link
from mpmht_jax.link.observation import Observation, PlainGenie
from mpmht_jax.link.slot import SlotLink
from mpmht_jax.receiver.slot_front_end import slot_vectors
from mpmht_jax.receiver.vectors import Vectors


def front_end(seen: Observation, link: Link) -> Vectors:
    """The vectors of `seen[frames]`."""
    one: Callable[..., Vectors] = slot_vectors if isinstance(link, SlotLink) else _plain_vectors
    return jax.vmap(partial(one, link))(seen)


def _plain_vectors(link: Link, seen: Observation) -> Vectors:
    y, noise, genie = seen
    assert isinstance(genie, PlainGenie)
    h, error = genie.estimate, genie.error
    if link.interference:
        sources = genie.interferers, genie.snapshots
        y, h, noise = reject_interference(link.interference, y, h, noise, error, *sources)
    else:
        noise += error
    return Vectors(y, h, noise.reshape(-1, 1))
