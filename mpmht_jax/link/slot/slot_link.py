"""The description of a link whose frames are slots."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import ldpc
from ldpc.runtime.checks import check_integer, match_choice
from mpmht_jax.channels.multipath import USUAL_SPACING, Multipath
from mpmht_jax.channels.protocols import Channel, HasResponse
from mpmht_jax.channels.tdl import TDL, asks_for_downlink
from mpmht_jax.estimators.pilots import Estimator
from mpmht_jax.estimators.wiener import Wiener
from mpmht_jax.link.link import Link
from mpmht_jax.link.slot.rnti import with_distinct_rntis
from mpmht_jax.link.slot.slot import Slot
from mpmht_jax.link.user import User
from mpmht_jax.names.syntax import format_options
from mpmht_jax.names.table import ESTIMATORS, REFERENCE_CHANNELS
from mpmht_jax.parts.abilities import offers
from mpmht_jax.parts.own import adopt, own_parts, unbind
from mpmht_jax.parts.part import child

MAX_TRANSMISSIONS = 16
_MOST_ENTRIES = 2**26
_USUAL_CHANNEL, _USUAL_ESTIMATOR = TDL("C300", doppler=100), Wiener()


@dataclass(frozen=True, init=False)
class SlotLink(Link):  # type: ignore[misc]
    """A 5G uplink. Give `mcs` and `streams`, or several `users` from `slot.user`.

    A frame is one transport block of each user, with all its transmissions. Everything that takes a
    `Link` takes this; `transmit`, `receive` and `link_loss` see first transmissions.

    Attributes:
        slot: The resource grid, which all users share.
        channel: One with a method `response(key, grid)` varies over time and frequency. Any other
            is drawn once for each slot.
        estimator: Called with the slot's `Pilots`; None if the receiver knows the channel.
        harq: The most transmissions of a block, with the redundancy versions 0, 2, 3, 1 in turn.
    """

    # Every resource element has its own channel, and pilots take the place of a model of CSI.
    coherence: ClassVar[int] = 1  # type: ignore[misc]
    csi: ClassVar[None] = None  # type: ignore[misc]
    interference: ClassVar[None] = None  # type: ignore[misc]
    slot: Slot = field()  # type: ignore[misc]
    estimator: Estimator | None = child()
    harq: int = field()  # type: ignore[misc]

    def __init__(
        self,
        slot: Slot,
        mcs: ldpc.MCS | None = None,
        streams: int | None = None,
        rx: int | None = None,
        *,
        users: Sequence[User] | None = None,
        channel: Channel = _USUAL_CHANNEL,
        estimator: Estimator | None = _USUAL_ESTIMATOR,
        harq: int = 1,
    ) -> None:
        if not isinstance(slot, Slot):
            raise ValueError(f"slot={slot!r:.60} is not allowed; pass mj.Slot(prbs=24, scs=30)")
        if mcs is not None:
            users = [slot.user(mcs, _layers(streams, users))]
        elif users is None or streams is not None:
            raise ValueError(
                "SlotLink needs mcs, as in mj.SlotLink(mj.Slot(), ldpc.mcs(1, 16), streams=2), or "
                "users without streams"
            )
        gridded = offers(channel, HasResponse) and not isinstance(channel, type)
        super().__init__(rx=rx, users=users, channel=_USUAL_CHANNEL if gridded else channel)
        if gridded:  # it need not be callable
            self._set("channel", unbind(channel))
        if estimator is not None:
            estimator = adopt("estimator", estimator, "mj.Wiener(), or None for a known channel")
        if asks_for_downlink(channel):
            warnings.warn(
                "the channel's direction='downlink' has no effect, since a slot is an uplink; "
                "leave it out",
                stacklevel=2,
            )
        self._set("users", with_distinct_rntis(self.users))
        self._set("slot", slot)
        self._set("estimator", estimator)
        self._set("harq", check_integer("harq", harq, 1, MAX_TRANSMISSIONS))
        slot.stream_ports(self.streams)
        most = _MOST_ENTRIES // (slot.symbols * slot.subcarriers * self.streams)
        check_integer(
            "rx", self.rx, 1, most, ", or fewer prbs, so that a slot's channel fits memory"
        )
        for user in self.users:
            self._check_fit(user)

    @classmethod
    def preset(cls, name: str, **changes: Any) -> "SlotLink":
        """A reference channel of TS 38.104 under its test's conditions, with any changes."""
        chosen = REFERENCE_CHANNELS[match_choice("link", name, REFERENCE_CHANNELS)]
        slot, streams = (
            changes.pop("slot", Slot(chosen.prbs)),
            changes.pop("streams", chosen.layers),
        )
        mcs = changes.pop("mcs", None if "users" in changes else ldpc.mcs(1, chosen.mcs))
        usual: dict[str, Any] = {"channel": TDL(chosen.profile, doppler=chosen.doppler), "harq": 4}
        usual |= {"streams": streams, "rx": max(streams, 2)} if mcs else {}
        return cls(slot, mcs, **usual | changes)

    @property
    def vectors(self) -> int:
        """The slot's data resource elements."""
        return self.slot.vectors

    @property
    def transmissions(self) -> int | None:
        """The most that a block gets, if all blocks have a CRC."""
        checked = all(isinstance(user.code, ldpc.Transport) for user in self.users)
        return self.harq if checked else None

    def check_channel(self) -> None:
        """A delay line takes its subcarriers from the slot."""
        if not isinstance(self.channel, Multipath):
            return super().check_channel()
        spacing = self.channel.spacing
        if isinstance(spacing, float) and spacing not in (USUAL_SPACING, 1e3 * self.slot.scs):
            raise ValueError(
                f"the channel's spacing={spacing:g} has no effect in a slot; leave it out, and set "
                "the slot's scs"
            )

    def __str__(self) -> str:
        estimator = "known channel" if self.estimator is None else "custom estimator"
        if self.estimator is not None and not own_parts(self.estimator):
            estimator = f"estimator {ESTIMATORS.format(self.estimator)}"
        grid = f"{self.slot.prbs} PRBs at {self.slot.scs} kHz"
        parts = [super().__str__(), " ".join([grid, *format_options(self.slot, "prbs", "scs")])]
        return ", ".join([*parts, estimator] + [f"HARQ {self.harq}"] * (self.harq > 1))

    def _check_fit(self, user: User) -> None:
        room, whole = self.vectors * user.width, isinstance(user.code, ldpc.Transport)
        if user.code.n > room or (whole and user.code.n < room):
            raise ValueError(
                f"a user's code has n={user.code.n}, but the slot holds {room} of its bits; make "
                "the user with slot.user(mcs, layers), or pass mcs= again"
            )
        if self.harq > 1 and not (whole and user.code == user.code.version(0)):
            raise ValueError(
                f"harq={self.harq} needs transport blocks that start with rv=0, for their CRC; "
                "give an MCS in place of a code, or use harq=1"
            )


def _layers(streams: int | None, users: Sequence[User] | None) -> int:
    """`dataclasses.replace(link, mcs=...)` arrives with the users, and changes the only one."""
    if users is not None and len(users) != 1:
        raise ValueError("mcs cannot go with several users; give each its own with slot.user")
    return streams if streams is not None else len(users[0].stream_bits) if users else 1
