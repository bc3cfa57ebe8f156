"""The description of a link: who sends what, over which channel."""

import dataclasses
import math
import pkgutil
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np

import ldpc
from ldpc.runtime.checks import check_integer, match_choice
from mpmht_jax.channels.base import Channel, ChannelModel, checked_channel
from mpmht_jax.channels.flat import AWGN, Rayleigh
from mpmht_jax.channels.recordings.recorded import Recorded
from mpmht_jax.core.catalogues import CHANNELS, MODULATION_NAMES, PRESETS
from mpmht_jax.core.names import NAMES
from mpmht_jax.core.own_parts import adopt, own_parts
from mpmht_jax.core.part import Part, changed, check_values, child
from mpmht_jax.detectors.driver.inputs import MAX_STREAMS
from mpmht_jax.link.codes import code_name
from mpmht_jax.link.impairments import ImperfectCSI, Interference
from mpmht_jax.link.reference_channels import REFERENCE_CHANNELS
from mpmht_jax.link.sharing import check_recordings, shares
from mpmht_jax.link.user import User, simplest
from mpmht_jax.signals.modulation import BitsPerSymbol

MAX_RX = 1024
MAX_ENTRIES = 2**28


@dataclass(frozen=True, init=False)
class Link(Part):
    """Everything up to the receiver. Give `code` and `bits_per_symbol`, or several `users`.

    Attributes:
        users: The transmitters, whose streams are numbered in this order.
        rx: Receive antennas; by default as many as there are streams.
        channel: Called as `channel(key, (draws, Nr, Nt))`; its entries have mean power 1. It serves
            the users that have none of their own. 3GPP's models are drawn for each user apart.
        coherence: The vectors for which a draw is held. Every frame begins with a new draw.
        csi: What the receiver knows of the channel; None if it knows it exactly.
        interference: Interferers, if any.
        measured: Once a call needs it, the power of the columns of a channel that states none.
    """

    users: tuple[User, ...] = child()
    rx: int = field()  # type: ignore[misc]
    channel: Channel = child()
    coherence: int = field()  # type: ignore[misc]
    csi: ImperfectCSI | None = child()
    interference: Interference | None = child()
    measured: Any = field(default=None, init=False, repr=False, metadata={"child": True})

    def __init__(
        self,
        code: Any = None,
        bits_per_symbol: int | Sequence[int] | None = None,
        streams: int | None = None,
        rx: int | None = None,
        *,
        users: Sequence[User] | None = None,
        channel: Channel = Rayleigh(),  # noqa: B008 (immutable)
        coherence: int = 1,
        csi: ImperfectCSI | None = None,
        interference: Interference | None = None,
    ) -> None:
        users = checked_users(users, code=code, bits_per_symbol=bits_per_symbol, streams=streams)
        self._set_common(users, rx, channel, interference)
        for alone in by_channel(self):
            adopt("channel", alone.channel, "mj.Rayleigh()")
        self._set("coherence", check_integer("coherence", coherence, 1))
        self._set("csi", _optional("csi", csi, ImperfectCSI))
        if interference and interference.channel is not None:
            raise ValueError("the interferers' channel needs a slot; add one, or leave it out")

    def _set_common(
        self, users: tuple[User, ...], rx: int | None, channel: Any, others: Any
    ) -> None:
        self._set("users", users)
        check_integer("the total of streams", self.streams, 1, MAX_STREAMS)
        if not counted(self):
            raise ValueError("every user has counted=False; count at least one")
        self._set("rx", check_integer("rx", self.streams if rx is None else rx, 1, MAX_RX))
        self._set("channel", checked_channel(channel))
        self._set("interference", _optional("interference", others, Interference))

    @classmethod
    def preset(cls, name: str, **changes: Any) -> "Link":
        """A reference link, with any arguments changed.

        It is `4x4-16qam`, `4x4-64qam` or `8x8-qpsk`, or the `SlotLink` of a reference channel of
        the standards, such as `G-FR1-A7-3` or `R.PDSCH.1-2.2`.
        """
        if (name := match_choice("link", name, PRESETS | REFERENCE_CHANNELS, NAMES)) not in PRESETS:
            return pkgutil.resolve_name(f"{__package__}.slot.slot_link:SlotLink").preset(
                name, **changes
            )
        preset = PRESETS[name]
        code = ldpc.nr_code(preset.k, preset.n)
        return dataclasses.replace(cls(code, preset.bits_per_symbol, preset.streams), **changes)

    @property
    def stream_bits(self) -> tuple[int, ...]:
        """The bits per symbol of each stream."""
        return tuple(bits for user in self.users for bits in user.stream_bits)

    @property
    def bits_per_symbol(self) -> BitsPerSymbol:
        """What to build a detector with: one number, or one per stream if they differ."""
        return simplest(self.stream_bits)

    @property
    def streams(self) -> int:
        """Nt, over all users."""
        return len(self.stream_bits)

    @property
    def vectors(self) -> int:
        """The vectors of a frame: enough for the longest codeword. Random bits fill the rest."""
        return max(-(-user.code.n // user.width) for user in self.users)

    @property
    def powers(self) -> Any:
        """The power `[Nt]` of each stream, with mean 1 so that the SNR keeps its meaning."""
        if len(self.users) == 1:
            return np.ones(self.streams)
        decibels = [user.power_db for user in self.users for _ in user.stream_bits]
        concrete = all(isinstance(value, float) for value in decibels)
        powers = 10 ** ((np.array(decibels) if concrete else jnp.array(decibels, float)) / 10)
        return powers / powers.mean()

    @property
    def transmissions(self) -> int | None:
        """The most that a block gets, or None if the link does not count deliveries."""
        return None

    def check_channel(self) -> None:
        """Refuse a channel that has no matrices of this size."""
        if isinstance(self.channel, ChannelModel):
            self.channel.check(self.rx, self.streams)
        elif isinstance(self.channel, Recorded):
            self.channel.check_users([len(user.stream_bits) for user in self.users])

    def noise(self, snr_db: Any) -> Any:
        """The variance σ² that gives an SNR of Nt/σ² at each receive antenna."""
        return self.streams * 10 ** (-snr_db / 10)

    def ebn0_db(self, snr_db: float) -> float:
        """Eb/N0 = 1/(σ² · rate · mean bits per symbol). Padding is not charged.

        On AWGN an antenna hears one stream alone, with Nt times that energy per bit.
        """
        information = sum(user.width * user.code.k / user.code.n for user in counted(self))
        apart: float = self.rx if isinstance(by_channel(self)[0].channel, AWGN) else 1
        if not all(mine := [user.counted for user in self.users for _ in user.stream_bits]):
            apart *= float(self.powers[np.array(mine)].sum()) / self.streams
        return snr_db - 10 * math.log10(information / apart)

    def __str__(self) -> str:
        def sender(user: User) -> str:
            sizes = np.atleast_1d(user.bits_per_symbol)
            modulation = ",".join(MODULATION_NAMES[bits] for bits in sizes)
            power = f" at {user.power_db:+g} dB" if user.power_db else ""
            words = [f"{modulation} {code_name(user.code)}{power}"]
            words += [f"over {_channel_name(user.channel)}"] * (user.channel is not None)
            words += [f"with EVM {user.evm:g}"] if user.evm else []
            return " ".join(words + ["(not counted)"] * (not user.counted))

        senders = [sender(user) for user in self.users]
        if len(senders) > 1 and len(set(senders)) == 1:
            senders = [f"{len(senders)} users of {senders[0]}"]
        parts = [
            f"{self.streams}x{self.rx} {' + '.join(senders)}",
            _channel_name(self.channel) * any(user.channel is None for user in self.users),
            f"held for {self.coherence}" if self.coherence > 1 else "",
            "imperfect CSI" if self.csi else "",
            f"INR {self.interference.inr_db:g} dB" if self.interference else "",
        ]
        return ", ".join(filter(None, parts))


def check_link(link: Any) -> None:
    """Refuse anything but a `Link`, and a channel that has no matrices of its size."""
    if not isinstance(link, Link):
        raise ValueError(f"link={link!r} is not a Link; build one, or use mj.Link.preset(name)")
    check_values(link)
    for share in shares(link):
        share.link.check_channel()
    check_recordings(link)
    if (entries := _largest_array(link)) > MAX_ENTRIES:
        raise ValueError(
            f"a frame of {link.vectors:,} vectors on rx={link.rx} antennas needs an array of "
            f"{entries:,} complex numbers, and the limit is {MAX_ENTRIES:,}; use a shorter code, "
            "fewer antennas or a longer coherence"
        )


def counted(link: Link) -> tuple[User, ...]:
    """The users that are decoded and counted."""
    return tuple(user for user in link.users if user.counted)


def by_channel(link: Any) -> list[Any]:
    """`link`, or if any user has a channel of its own, a link for each user alone."""
    if all(user.channel is None for user in link.users):
        return [link]
    channels = [link.channel if user.channel is None else user.channel for user in link.users]
    return [changed(link, users=(u,), channel=x) for u, x in zip(link.users, channels, strict=True)]


def layout(link: Link) -> tuple[int, int]:
    """A frame's channel draws, and the vectors for which each is held."""
    held = min(link.coherence, link.vectors)
    return -(-link.vectors // held), held


def frame_bytes(link: Link) -> int:
    """About how much working memory a frame takes on its way through the link."""
    return 64 * link.vectors * (link.rx * link.streams + sum(link.stream_bits))


def _largest_array(link: Link) -> int:
    """The entries of a frame's samples, its channel or its interferers' snapshots."""
    (draws, held), other = layout(link), link.interference
    columns = max(held, other.samples) * other.streams if other else held
    return draws * link.rx * max(columns, link.streams)


def _channel_name(channel: Any) -> str:
    files = "path", "source", "delays", "dopplers"
    name = None if own_parts(channel) else CHANNELS.format(channel, *files)
    return name or CHANNELS.registered_text(channel) or "custom channel"


def _optional(name: str, value: Any, cls: type) -> Any:
    if not isinstance(value, cls | None):
        raise ValueError(f"{name}={value!r} is not allowed; pass mj.{cls.__name__}(...)")
    return value


def checked_users(users: Sequence[User] | None, **single: Any) -> tuple[User, ...]:
    """`users`, or the one that the arguments in `single` describe."""
    given = {name: value for name, value in single.items() if value is not None}
    if users is None:
        if not {"code", "bits_per_symbol"} <= given.keys():
            raise ValueError(
                "Link needs code and bits_per_symbol, as in mj.Link(ldpc.nr_code(1152, 2304), 4, "
                "streams=4), or users; for a reference link use mj.Link.preset(name)"
            )
        return (User(**given),)
    if not isinstance(users, Sequence) or not all(isinstance(user, User) for user in users):
        raise ValueError(f"users={users!r} is not allowed; pass a list of mj.User")
    if given and len(users) != 1:
        raise ValueError(f"{', '.join(given)} cannot go with several users; set it on each User")
    # `dataclasses.replace(link, code=...)` arrives with both, and changes the one user.
    return tuple(dataclasses.replace(user, **given) for user in users)
