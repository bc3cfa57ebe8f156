"""The power of a user's own channel that states none, which an estimate of it has to know."""

import jax
import jax.numpy as jnp

from mpmht_jax.channels.base import HasPathLoss
from mpmht_jax.core.own_parts import as_child, initial_key, is_own
from mpmht_jax.core.part import changed, offers
from mpmht_jax.core.tracing import traced
from mpmht_jax.link.fading import draw_channel, side_by_side
from mpmht_jax.link.link import Link, by_channel, layout
from mpmht_jax.link.slot.air import slot_response
from mpmht_jax.link.slot.slot_link import SlotLink, antenna_link
from mpmht_jax.signals.draws import fold_in

_ENTRIES, _FEWEST_FRAMES, _MOST_FRAMES = 2**21, 16, 4096
_STANDARD_ERRORS = 4


def with_measured_gains(link: Link) -> Link:
    """`link` with the measurement made. Call it ahead of a loop, which would repeat it."""
    slot = isinstance(link, SlotLink)
    if link.measured is not None or not ((link.csi or slot) and any(map(_hides, by_channel(link)))):
        return link
    return changed(link, measured=_measured(antenna_link(link) if slot else link))  # type: ignore[arg-type]


def _hides(link: Link) -> bool:
    return is_own(as_child(link.channel)) and not offers(link.channel, HasPathLoss)


@traced
def _measured(link: Link) -> jax.Array:
    return side_by_side(_column_powers, link, initial_key(0))


def _column_powers(link: Link, key: jax.Array) -> jax.Array:
    """`[Nt]`, over frames that are the same in every run."""
    if not _hides(link):
        return jnp.ones(link.streams, float)
    draws, _ = layout(link)

    def power(number: jax.Array) -> jax.Array:
        own = fold_in(key, number)
        slot = isinstance(link, SlotLink)
        h = slot_response(link, own, 0) if slot else draw_channel(link, own, draws)  # type: ignore[arg-type]
        return (h.real**2 + h.imag**2).reshape(-1, link.streams).mean(0)

    frames = min(max(_ENTRIES // (draws * link.rx * link.streams), _FEWEST_FRAMES), _MOST_FRAMES)
    powers = jax.vmap(power)(jnp.arange(frames, dtype=jnp.int32))
    mean = powers.mean(0)
    # A channel of power 1 should not inherit the error of the measurement.
    return jnp.where((mean - 1) ** 2 <= _STANDARD_ERRORS**2 * powers.var(0) / frames, 1, mean)
