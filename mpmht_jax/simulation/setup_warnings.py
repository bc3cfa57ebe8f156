"""Warnings for setups that run, but whose counts may not mean what the user thinks."""

import warnings

import numpy as np

from mpmht_jax.channels.protocols import HasPathLoss
from mpmht_jax.link.keys import frame_keys
from mpmht_jax.link.link import Link
from mpmht_jax.link.transmission import transmit
from mpmht_jax.parts.abilities import offers
from mpmht_jax.parts.own import own_parts
from mpmht_jax.parts.part import changed

_FRAMES = 256


def warn_of_hidden_gain(link: Link) -> None:
    """Imperfect CSI takes a channel of the user's to have power 1, unless it says otherwise."""
    if link.csi and own_parts(link.channel) and not offers(link.channel, HasPathLoss):
        ideal = changed(link, csi=None, interference=None)
        power = np.mean(np.abs(transmit(frame_keys(0, _FRAMES), ideal, 0.0).h) ** 2)
        if not 0.5 < power < 2:
            warnings.warn(
                f"the channel has mean power {power:.2g}, but csi assumes 1, which misstates its "
                "errors; scale the channel, or give it a method gains(key, shape)",
                stacklevel=4,
            )
