"""A slot as users describe it: a resource grid, which sizes and scrambles their blocks."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import ldpc
from ldpc.runtime.checks import check_integer
from mpmht_jax.link.slot.allocation import Allocation
from mpmht_jax.link.user import User

RNTI_STEP = 2**15
"""The scrambler starts from RNTI · 2¹⁵ + n_ID (TS 38.211, 6.3.1.1)."""


@dataclass(frozen=True)
class Slot(Allocation):
    """Where data and pilots lie.

    Attributes:
        prbs: Resource blocks of 12 subcarriers.
        scs: The subcarrier spacing in kilohertz: 15, 30 or 60.
        symbols: OFDM symbols from `first_symbol` on, 4 to 14. A downlink may have 3.
        additional: DMRS positions after the first, 0 to 3.
        dmrs_length: 1, or 2 for double symbols, which allow 8 ports.
        dmrs_position: The first DMRS symbol, 2 or 3.
        ports: The DMRS port of each stream; by default 0, 1, 2 and so on.
        gap: Slots from one transmission of a block to the next.
        number: The slot's number in its radio frame, which with the next two fixes the pilots.
        n_id: The pilots' scrambling identity, and by default the data's.
        n_scid: 0 or 1.
        first_prb: The first resource block, counted from point A, where the pilots begin.
        first_symbol: The first OFDM symbol, at most `dmrs_position`.
        cdm_groups: CDM groups without data. With 2, pilots have their symbols to themselves and
            are 3 dB above the data. With 1, data takes every other subcarrier, and they are not.
        direction: "uplink", or "downlink", in which all users share the channel to one terminal.
        bundle: The downlink's resource blocks that share a precoder: 2 (the default), 4 or
            "wideband".
        precoding: The precoders of several downlink users are "random", with no column in common,
            or "orthogonal".
        lbrm_size: TBS_LBRM, which limits the buffer that retransmissions are read from. An uplink
            has none by default. A downlink has that of the least terminal that can receive it: a
            carrier from point A to its last block, 2 or 4 layers, and the table of its MCS.
    """

    lbrm_size: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lbrm_size is not None:
            size = check_integer("lbrm_size", self.lbrm_size, 1)
            object.__setattr__(self, "lbrm_size", size)

    def largest_block(self, bits_per_symbol: int, layers: int) -> int | None:
        """`lbrm_size` or its default, for a user whose MCS table reaches `bits_per_symbol`."""
        if self.lbrm_size or not self.downlink:
            return self.lbrm_size
        return ldpc.nr_lbrm_size(
            self.first_prb + self.prbs, bits_per_symbol, 2 if layers <= 2 else 4
        )

    def user(
        self,
        mcs: ldpc.MCS,
        layers: int = 1,
        power_db: float = 0.0,
        rnti: int | None = None,
        data_id: int | None = None,
        *,
        channel: Any = None,
        evm: float | None = None,
        counted: bool = True,
    ) -> User:
        """A user whose transport block fills the slot. The last three arguments are `User`'s.

        `rnti` and `data_id` choose how its data is scrambled. Without an `rnti`, its link gives it
        one.
        """
        size = ldpc.nr_transport_size(self.prbs, self.symbols, self.overhead, mcs, layers)
        if mcs.bits_per_symbol > 8 and not self.downlink:
            raise ValueError(
                f"mcs={mcs} is 1024-QAM, which an uplink does not have (TS 38.211, 6.3.1.2); use "
                "table 1, 2 or 3, or direction='downlink'"
            )
        identity = self.n_id % 1024 if data_id is None else data_id
        start = check_integer("rnti", 1 if rnti is None else rnti, 0, 65535) * RNTI_STEP
        start += check_integer("data_id", identity, 0, 1023, f" {self.clauses.scrambling}")
        bits = self.vectors * layers * mcs.bits_per_symbol
        largest = self.largest_block(max(mcs.bits_per_symbol, mcs.most_bits), layers)
        code = ldpc.nr_transport(size, bits, mcs, layers, scrambling=start, lbrm_size=largest)
        rest = layers, power_db, channel, evm, counted
        return User(code, mcs.bits_per_symbol, *rest, chosen_rnti=1 if rnti is None else None)


def with_distinct_rntis(users: Sequence[User]) -> tuple[User, ...]:
    """Number the users that were given no RNTI from 1 on, leaving out those of the others."""
    taken = {_rnti(user) for user in users if _rnti(user) != user.chosen_rnti}
    unused = (rnti for rnti in itertools.count(1) if rnti not in taken)
    return tuple(_with_rnti(x, next(unused)) if _rnti(x) == x.chosen_rnti else x for x in users)


def _rnti(user: User) -> int:
    start = isinstance(user.code, ldpc.Transport) and user.code.transmissions[0].scrambling
    return (start or 0) // RNTI_STEP


def _with_rnti(user: User, rnti: int) -> User:
    sent = tuple(
        x._replace(scrambling=rnti * RNTI_STEP + x.scrambling % RNTI_STEP)
        for x in user.code.transmissions
    )
    return replace(user, code=replace(user.code, transmissions=sent), chosen_rnti=rnti)
