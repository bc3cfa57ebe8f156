"""The description of a link whose frames are slots."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import ldpc
from ldpc.runtime.checks import check_integer, match_choice
from mpmht_jax.channels.antennas import is_stated
from mpmht_jax.channels.base import Channel, HasResponse
from mpmht_jax.channels.flat import Rayleigh
from mpmht_jax.channels.kronecker import Kronecker
from mpmht_jax.channels.multipath import Multipath, require_spacing
from mpmht_jax.channels.recordings.recorded import Recorded
from mpmht_jax.channels.tdl import TDL
from mpmht_jax.core.catalogues import ESTIMATORS
from mpmht_jax.core.options import format_options
from mpmht_jax.core.own_parts import adopt, own_parts, same
from mpmht_jax.core.part import changed, child, offers
from mpmht_jax.link.codes import Uncoded
from mpmht_jax.link.impairments import Interference
from mpmht_jax.link.link import Link, by_channel, checked_users, counted
from mpmht_jax.link.reference_channels import REFERENCE_CHANNELS
from mpmht_jax.link.slot.precoding import PORTS
from mpmht_jax.link.slot.slot import Slot, with_distinct_rntis
from mpmht_jax.link.user import User

MAX_TRANSMISSIONS = 16
_MOST_ENTRIES = 2**26
_USUAL_CHANNEL = TDL("C300", doppler=100)
USUAL_ESTIMATOR = "default"
"""Leaves the choice to the receiver: `Wiener()`, or for a captured slot `AdaptiveWiener()`."""


@dataclass(frozen=True, init=False)
class SlotLink(Link):  # type: ignore[misc]
    """A 5G uplink or downlink. Give `mcs` and `streams`, or several `users` from `slot.user`.

    A frame is one transport block of each user, with all its transmissions. Everything that takes a
    `Link` takes this; `transmit`, `receive` and `link_loss` see first transmissions.

    Attributes:
        slot: The resource grid, which all users share.
        channel: One with a method `response(key, grid)` varies over time and frequency. Any other
            is drawn once for each slot.
        estimator: Called with the slot's `Pilots`; None if the receiver knows the channel.
            It serves the receivers that have none of their own. By default it is `Wiener()`.
        harq: The most transmissions of a block, with the redundancy versions 0, 2, 3, 1 in turn.
        tx: A downlink's transmit antennas, 1, 2 or 4; by default 2, or 4 for more than 2 streams.
    """

    # Every resource element has its own channel, and pilots take the place of a model of CSI.
    coherence: ClassVar[int] = 1  # type: ignore[misc]
    csi: ClassVar[None] = None  # type: ignore[misc]
    interference: Interference | None = child(None)
    slot: Slot = field()  # type: ignore[misc]
    estimator: Any = child()
    harq: int = field()  # type: ignore[misc]
    tx: int | None = None

    def __init__(
        self,
        slot: Slot,
        mcs: ldpc.MCS | None = None,
        streams: int | None = None,
        rx: int | None = None,
        *,
        users: Sequence[User] | None = None,
        channel: Channel = _USUAL_CHANNEL,
        estimator: Any = USUAL_ESTIMATOR,
        harq: int = 1,
        interference: Interference | None = None,
        tx: int | None = None,
    ) -> None:
        if not isinstance(slot, Slot):
            raise ValueError(f"slot={slot!r:.60} is not allowed; pass mj.Slot(prbs=24, scs=30)")
        if mcs is not None:
            users = [_only_user(slot, mcs, streams, users)]
        elif users is None or streams is not None:
            raise ValueError(
                "SlotLink needs mcs, as in mj.SlotLink(mj.Slot(), ldpc.mcs(1, 16), streams=2), or "
                "users without streams"
            )
        self._set_common(checked_users(users), rx, channel, interference)
        if estimator is not None and not same(estimator, USUAL_ESTIMATOR):
            estimator = adopt("estimator", estimator, "mj.Wiener(), or None for a known channel")
        channels = [x.channel for x in by_channel(self)] + [interference and interference.channel]
        ways = (x.direction for x in channels if isinstance(x, TDL | Kronecker))
        for way in set(filter(is_stated, ways)) - {slot.direction}:
            raise ValueError(
                f"the channel has direction={way!r}, but the slot has direction="
                f"{slot.direction!r}; give it to the slot alone"
            )
        self._set("users", with_distinct_rntis(self.users))
        self._set("slot", slot)
        self._set("estimator", estimator)
        self._set("harq", check_integer("harq", harq, 1, MAX_TRANSMISSIONS))
        self._set("tx", self._checked_tx(tx))
        slot.stream_ports(self.streams)
        room = _MOST_ENTRIES // (slot.symbols * slot.subcarriers)
        most = room // self.transmit_antennas
        if interference:  # whose whitening takes a square matrix in each resource element
            most = min(room // (self.transmit_antennas + interference.streams), math.isqrt(room))
        check_integer(
            "rx", self.rx, 1, most, ", or fewer prbs, so that a slot's channel fits memory"
        )
        for user in self.users:
            self._check_fit(user)
        if interference:
            interfering_link(self)._check_channel()

    @classmethod
    def preset(cls, name: str, **changes: Any) -> "SlotLink":
        """A reference channel of TS 38.104 or TS 38.101-4 as in its test, with any changes."""
        chosen = REFERENCE_CHANNELS[match_choice("link", name, REFERENCE_CHANNELS)]
        slot, streams = (
            changes.pop("slot", Slot(**chosen.slot)),
            changes.pop("streams", chosen.layers),
        )
        mcs = changes.pop("mcs", None if "users" in changes else ldpc.mcs(*chosen.mcs))
        channel = TDL(chosen.profile, doppler=chosen.doppler, correlation=chosen.correlation)
        usual: dict[str, Any] = {"channel": channel, "harq": 4}
        usual |= {"streams": streams, "rx": chosen.antennas(streams)} if mcs else {}
        return cls(slot, mcs, **usual | changes)

    @property
    def vectors(self) -> int:
        """The slot's data resource elements."""
        return self.slot.vectors

    @property
    def transmit_antennas(self) -> int:
        """`tx` or its default. In an uplink each stream has one."""
        if not self.slot.downlink:
            return self.streams
        return self.tx or (2 if self.streams <= 2 else 4)

    @property
    def transmissions(self) -> int | None:
        """The most that a block gets, if all blocks have a CRC."""
        checked = all(isinstance(user.code, ldpc.Transport) for user in counted(self))
        return self.harq if checked else None

    def check_channel(self) -> None:
        """Refuse a channel that does not fit the antennas."""
        antenna_link(self)._check_channel()

    def _check_channel(self) -> None:
        """A delay line takes its subcarriers from the slot."""
        if not isinstance(self.channel, Multipath):
            return super().check_channel()
        require_spacing(self.channel.spacing, 1e3 * self.slot.scs)

    def __str__(self) -> str:
        grid = f"{self.slot.prbs} PRBs at {self.slot.scs} kHz"
        parts = [super().__str__(), " ".join([grid, *format_options(self.slot, "prbs", "scs")])]
        parts += [f"precoded from {self.transmit_antennas} ports"] * self.slot.downlink
        return ", ".join([*parts, estimator_text(self)] + [f"HARQ {self.harq}"] * (self.harq > 1))

    def _checked_tx(self, tx: int | None) -> int | None:
        if not self.slot.downlink:
            if tx is not None:
                raise ValueError(
                    f"tx={tx!r} has no effect on an uplink, where each stream has an antenna; "
                    "leave it out, or give the slot direction='downlink'"
                )
            return None
        if any(user.channel is not None for user in self.users):
            raise ValueError(
                "a user's own channel cannot go with a downlink, where all arrive over the "
                "terminal's; give it to the link"
            )
        clause = "(TS 38.214, 5.2.2.2.1)"
        if tx is not None and check_integer("tx", tx, 1) not in PORTS:
            raise ValueError(f"tx={tx} has no codebook here {clause}; use 1, 2 or 4")
        if self.streams > (tx or PORTS[-1]):
            raise ValueError(
                f"tx={tx or PORTS[-1]} antennas cannot send {self.streams} layers {clause}; use "
                "fewer layers" + ", or more antennas" * (self.streams <= PORTS[-1])
            )
        return None if tx is None else int(tx)

    def _check_fit(self, user: User) -> None:
        room, whole = self.vectors * user.width, isinstance(user.code, ldpc.Transport)
        if user.code.n > room or (whole and user.code.n < room):
            raise ValueError(
                f"a user's code has n={user.code.n}, but the slot holds {room} of its bits; make "
                "the user with slot.user(mcs, layers), or pass mcs= again"
            )
        if self.harq > 1 and user.counted and not (whole and user.code == user.code.version(0)):
            raise ValueError(
                f"harq={self.harq} needs transport blocks that start with rv=0, for their CRC; "
                "give an MCS in place of a code, or use harq=1"
            )
        if self.harq > 1 and user.counted and not self._has_buffer(user):
            raise ValueError(
                "a user's code has another circular buffer than this slot retransmits from (TS "
                "38.212, 5.4.2.1); make the user with slot.user(mcs, layers), or give the slot "
                "its lbrm_size"
            )

    def _has_buffer(self, user: User) -> bool:
        """Whether the slot would give its code that buffer, with any table that has its MCS."""
        tables = (bits for bits in (6, 8, 10) if bits >= max(user.stream_bits))
        sizes = (self.slot.largest_block(bits, len(user.stream_bits)) for bits in tables)
        return any(user.code == user.code.limited(size) for size in sizes)


def estimator_text(link: SlotLink) -> str:
    """How `str(link)` names its estimator."""
    if link.estimator is None:
        return "known channel"
    if same(link.estimator, USUAL_ESTIMATOR):
        return "estimator wiener"
    name = ESTIMATORS.registered_text if own_parts(link.estimator) else ESTIMATORS.format
    return f"estimator {text}" if (text := name(link.estimator)) else "custom estimator"


def antenna_link(link: SlotLink) -> SlotLink:
    """The link whose streams are the columns of the channel, before any precoding."""
    return (
        changed(link, users=(User(Uncoded(2), 2, link.transmit_antennas),))
        if link.slot.downlink
        else link
    )


def interfering_link(link: SlotLink) -> SlotLink:
    """The link whose users are the interferers of `link`, each with one layer."""
    assert link.interference is not None
    channel = link.interference.channel
    if channel is None and isinstance(link.channel, Recorded):
        raise ValueError(
            "a recording holds no channels for the interferers; give them one, as in "
            "inr-db=10:channel=TDLC300-100"
        )
    if channel is None:
        channel = link.channel if offers(link.channel, HasResponse) else Rayleigh()
    return changed(link, users=(User(Uncoded(2), 2),) * link.interference.streams, channel=channel)


def _only_user(slot: Slot, mcs: ldpc.MCS, streams: int | None, users: Any) -> User:
    """`dataclasses.replace(link, mcs=...)` arrives with the users, and changes the only one."""
    if users is None:
        return slot.user(mcs, 1 if streams is None else streams)
    if len(users) != 1:
        raise ValueError("mcs cannot go with several users; give each its own with slot.user")
    (old,) = users
    layers = old.streams if streams is None else streams
    return slot.user(mcs, layers, channel=old.channel, evm=old.evm)
