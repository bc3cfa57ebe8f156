"""A slot as users describe it: a resource grid, which sizes their transport blocks."""

from dataclasses import dataclass

import ldpc
from ldpc.runtime.checks import check_integer
from mpmht_jax.grid.allocation import Allocation
from mpmht_jax.link.slot.rnti import RNTI_STEP, with_free_rnti
from mpmht_jax.link.user import User


@dataclass(frozen=True)
class Slot(Allocation):
    """Where data and pilots lie. Pilots are 3 dB above the data, and share no symbol with it.

    Attributes:
        prbs: Resource blocks of 12 subcarriers.
        scs: The subcarrier spacing in kilohertz: 15, 30 or 60.
        symbols: OFDM symbols from the start of the slot, 4 to 14.
        additional: DMRS positions after the first, 0 to 3.
        dmrs_length: 1, or 2 for double symbols, which allow 8 ports.
        dmrs_position: The first DMRS symbol, 2 or 3.
        ports: The DMRS port of each stream; by default 0, 1, 2 and so on.
        gap: Slots from one transmission of a block to the next.
        number: The slot's number in its radio frame, which with the next two fixes the pilots.
        n_id: The cell's scrambling identity.
        n_scid: 0 or 1.
    """

    def user(
        self, mcs: ldpc.MCS, layers: int = 1, power_db: float = 0.0, rnti: int | None = None
    ) -> User:
        """A user whose transport block fills the slot. Without an `rnti`, its link gives it one."""
        pilots = 12 * len(self.dmrs_symbols)
        size = ldpc.nr_transport_size(self.prbs, self.symbols, pilots, mcs, layers)
        if mcs.bits_per_symbol > 8:
            raise ValueError(
                f"mcs={mcs} is 1024-QAM, which an uplink does not have (TS 38.211, 6.3.1.2); use "
                "table 1, 2 or 3"
            )
        start = (
            check_integer("rnti", 1 if rnti is None else rnti, 0, 65535) * RNTI_STEP
            + self.n_id % 1024
        )
        bits = self.vectors * layers * mcs.bits_per_symbol
        code = ldpc.nr_transport(size, bits, mcs, layers, scrambling=start)
        return User(
            with_free_rnti(code, 1) if rnti is None else code, mcs.bits_per_symbol, layers, power_db
        )
