"""The power of a user's own channel that states none, which imperfect CSI has to know."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from mpmht_jax.channels.protocols import HasPathLoss
from mpmht_jax.link.fading import channel_gains, draw_channel, side_by_side
from mpmht_jax.link.impairments import ImperfectCSI
from mpmht_jax.link.link import Link, by_channel, layout
from mpmht_jax.parts.abilities import offers
from mpmht_jax.parts.own import as_child, initial_key, is_own
from mpmht_jax.parts.part import changed, child
from mpmht_jax.parts.tracing import traced
from mpmht_jax.signals.draws import fold_in

_ENTRIES, _FEWEST_FRAMES, _MOST_FRAMES = 2**21, 16, 4096
_STANDARD_ERRORS = 4


@dataclass(frozen=True)
class _MeasuredCSI(ImperfectCSI):
    """Holds each column's measured power `[Nt]`, which is 1 where nothing had to be measured."""

    measured: Any = child(None)


def with_measured_gains(link: Link) -> Link:
    """`link` with the measurement made, so that a loop over its frames does not repeat it."""
    hidden = link.csi and any(_hides_power(alone.channel) for alone in by_channel(link))
    if not hidden or isinstance(link.csi, _MeasuredCSI):
        return link
    return changed(link, csi=_MeasuredCSI(**vars(link.csi), measured=_measured(link)))


def known_gains(link: Link, key: jax.Array, draws: int) -> jax.Array:
    """The mean power `[draws or 1, Nt]` of each column of the frame's channel."""
    gains, csi = side_by_side(channel_gains, link, key, draws), with_measured_gains(link).csi
    return gains * csi.measured[None] if isinstance(csi, _MeasuredCSI) else gains


def _hides_power(channel: Any) -> bool:
    return is_own(as_child(channel)) and not offers(channel, HasPathLoss)


@traced
def _measured(link: Link) -> jax.Array:
    return side_by_side(_column_powers, link, initial_key(0))


def _column_powers(link: Link, key: jax.Array) -> jax.Array:
    """`[Nt]`, over frames that are the same in every run."""
    if not _hides_power(link.channel):
        return jnp.ones(link.streams, float)
    draws, _ = layout(link)
    frames = min(max(_ENTRIES // (draws * link.rx * link.streams), _FEWEST_FRAMES), _MOST_FRAMES)
    numbers = jnp.arange(frames, dtype=jnp.int32)
    h = jax.vmap(lambda number: draw_channel(link, fold_in(key, number), draws))(numbers)
    powers = (h.real**2 + h.imag**2).mean((1, 2))
    mean = powers.mean(0)
    # A channel of power 1 should not inherit the error of the measurement.
    return jnp.where((mean - 1) ** 2 <= _STANDARD_ERRORS**2 * powers.var(0) / frames, 1, mean)
