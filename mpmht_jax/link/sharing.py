"""Which users of a link share a draw of their channel."""

import enum
import itertools
from typing import Any, NamedTuple

from mpmht_jax.channels.flat import Rayleigh, Rician
from mpmht_jax.channels.kronecker import Kronecker
from mpmht_jax.channels.multipath import Multipath
from mpmht_jax.channels.recordings.recorded import Recorded
from mpmht_jax.channels.tdl import TDL
from mpmht_jax.core.part import changed
from mpmht_jax.signals.alike import sorted_by_kind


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


class Share(NamedTuple):
    """The `numbers` of users that are drawn together, and the `link` that has only them."""

    numbers: list[int]
    link: Any


def shares(link: Any) -> list[Share]:
    """The users of the link's channel, those of each recording, and every other one alone."""
    users = link.users
    if all(user.channel is None for user in users):
        return [Share(list(range(len(users))), link)]
    channels = [link.channel if user.channel is None else user.channel for user in users]

    def together(first: int, second: int) -> bool:
        if isinstance(channels[first], Recorded):
            return bool(channels[first] == channels[second])
        common = users[first].channel is None and users[second].channel is None
        return common and coupling(link.channel) is Coupling.LINK

    def only(numbers: list[int]) -> Any:
        own = tuple(changed(users[i], channel=None) for i in numbers)
        return changed(link, users=own, channel=channels[numbers[0]])

    return [Share(x, only(x)) for x in sorted_by_kind(range(len(users)), together)]


def joined_share(link: Any, channel: Any) -> Share | None:
    """The users whose draw goes on to interferers on `channel`, since it is their recording."""
    if not isinstance(channel, Recorded) or channel.users:
        return None
    return next((share for share in shares(link) if channel == share.link.channel), None)


def check_recordings(link: Any) -> None:
    """Refuse recordings that are drawn apart, if two could take the same recorded user."""
    channels = [share.link.channel for share in shares(link)]
    if link.interference and not joined_share(link, link.interference.channel):
        channels.append(link.interference.channel)
    recordings = [channel for channel in channels if isinstance(channel, Recorded)]
    for first, second in itertools.combinations(recordings, 2):
        if first.overlaps(second):
            raise ValueError(
                f"{first!r} and {second!r} could give two transmitters the same recorded user; "
                "give each its own, as in users=0-1 and users=2, or give both the same options "
                "and no users"
            )
