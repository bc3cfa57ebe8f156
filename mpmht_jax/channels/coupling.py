"""Which columns of a channel depend on each other, and so how it serves several users."""

import enum
from typing import Any

from mpmht_jax.channels.kronecker import Kronecker
from mpmht_jax.channels.multipath import Multipath
from mpmht_jax.channels.rayleigh import Rayleigh
from mpmht_jax.channels.rician import Rician
from mpmht_jax.channels.tdl import TDL


class Coupling(enum.Enum):
    """What ties the columns of one draw together."""

    NONE = enum.auto()
    """Nothing, so users may be drawn together or apart."""
    TRANSMITTER = enum.auto()
    """They are the antennas of one transmitter, so each user needs a draw of its own."""
    LINK = enum.auto()
    """Something that users share, such as a keyhole, a precoder or a site. They need one draw."""


def coupling(channel: Any) -> Coupling:
    """That of any channel. The user's own is asked for all its users at once."""
    match channel:
        case TDL(correlation="low") if channel.profile not in ("D", "E"):
            return Coupling.NONE
        case Rayleigh() | Rician(direct="separate") | Kronecker(level=None | "low", tx=None):
            return Coupling.NONE
        case Multipath() | Kronecker(level=str()):
            return Coupling.TRANSMITTER
    return Coupling.LINK
