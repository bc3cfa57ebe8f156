"""The spread that an estimator is told in one frame."""

from typing import Any, TypeGuard

import jax
import numpy as np

from mpmht_jax.channels.protocols import HasPlaces
from mpmht_jax.estimators.least_squares import LeastSquares
from mpmht_jax.estimators.pilots import Spreads
from mpmht_jax.link.slot.air import stated_spread
from mpmht_jax.link.slot.slot_link import SlotLink, antenna_link
from mpmht_jax.parts.abilities import offers


def is_placed(channel: Any, estimator: Any) -> TypeGuard[HasPlaces]:
    """Whether `estimator` is told each frame's own spread, and not the one stated for all.

    A Wiener filter must then be factorised in each frame, which only a direct path repays. The
    error of least squares grows in step with the spread, so it always needs the true one.
    """
    if not offers(channel, HasPlaces):
        return False
    return channel.has_direct_shift or isinstance(estimator, LeastSquares)


def placed_spread(link: SlotLink, places: jax.Array | None) -> Spreads:
    """That for the link's estimator, in a frame whose transmitters have `places[2, antennas]`."""
    stated, senders = stated_spread(link), antenna_link(link).users
    channels = [link.channel if user.channel is None else user.channel for user in senders]
    if stated is None or places is None or not any(is_placed(x, link.estimator) for x in channels):
        return stated
    firsts = np.cumsum([0] + [len(user.stream_bits) for user in senders[:-1]]).tolist()
    general = stated if isinstance(stated, list) else [stated] * len(senders)
    found = [
        channel.spread_at(places[:, first]) if is_placed(channel, link.estimator) else spread
        for channel, first, spread in zip(channels, firsts, general, strict=True)
    ]
    return found[0] if len(found) == 1 else found
