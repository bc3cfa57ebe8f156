"""The resource grid of a PUSCH with mapping type A and DMRS type 1 (3GPP TS 38.211, 6.4.1.1)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import ldpc
from ldpc.runtime.checks import check_choice, check_integer
from mpmht_jax.channels.grid import SYMBOLS_PER_SLOT
from mpmht_jax.parts.part import later

MAX_FIRST_PRB = 2199 + 274  # the furthest carrier from point A (TS 38.331), and its last block
_WIDEST = {15: 270, 30: 273, 60: 264}  # resource blocks, by subcarrier spacing
# Tables 6.4.1.1.3-3 and -4: from how many symbols on each number of additional positions is where.
_ADDITIONAL: dict[int, dict[int, list[tuple[int, ...]]]] = {
    1: {
        4: [(), (), ()],
        8: [(7,), (7,), (7,)],
        10: [(9,), (6, 9), (6, 9)],
        12: [(9,), (6, 9), (5, 8, 11)],
        13: [(11,), (7, 11), (5, 8, 11)],
    },
    2: {4: [()], 10: [(8,)], 13: [(10,)]},
}


@dataclass(frozen=True)
class Allocation:
    """Where data and pilots lie. `Slot` describes the fields."""

    prbs: int = 24
    scs: int = 30
    symbols: int = SYMBOLS_PER_SLOT
    additional: int = 1
    dmrs_length: int = 1
    dmrs_position: int = 2
    ports: Any = None
    gap: int = 8
    number: int = 0
    n_id: int = 0
    n_scid: int = 0
    first_prb: int = later(0)
    first_symbol: int = later(0)
    cdm_groups: int = later(2)

    def __post_init__(self) -> None:
        check_choice("scs (in kilohertz)", self.scs, _WIDEST)
        check_choice("dmrs_length", self.dmrs_length, (1, 2))
        check_choice("dmrs_position", self.dmrs_position, (2, 3))
        double, late = self.dmrs_length == 2, self.dmrs_position == 3
        pilots = f"with dmrs_length={self.dmrs_length} and dmrs_position={self.dmrs_position}"
        pilots += " (TS 38.211, 6.4.1.1.3)"
        first = check_integer(
            "first_symbol", self.first_symbol, 0, self.dmrs_position, f" {pilots}"
        )
        object.__setattr__(self, "first_symbol", first)
        shortest = max(4, self.dmrs_position + self.dmrs_length - first)
        start = f"from first_symbol={first}, " * (first > 0)
        limits = {
            "first_prb": (0, MAX_FIRST_PRB, "resource blocks from point A"),
            "cdm_groups": (1, 2, "without data (TS 38.214, 6.2.2)"),
            "prbs": (1, _WIDEST[self.scs], f"at {self.scs} kHz (TS 38.104, 5.3.2)"),
            "symbols": (shortest, SYMBOLS_PER_SLOT - first, f"{start}for mapping type A, {pilots}"),
            "additional": (0, 1 if double else 2 if late else 3, pilots),
            "gap": (1, 100, "slots"),
            "number": (0, 10 * self.scs // 15 - 1, f"at {self.scs} kHz (TS 38.211, 4.3.2)"),
            "n_id": (0, 65535, "(TS 38.211, 6.4.1.1.1)"),
            "n_scid": (0, 1, "(TS 38.211, 6.4.1.1.1)"),
        }
        for name, (low, high, rule) in limits.items():
            value = check_integer(name, getattr(self, name), low, high, f" {rule}")
            object.__setattr__(self, name, value)
        if self.ports is not None:
            ports = np.array(self.ports, object).ravel().tolist()
            object.__setattr__(self, "ports", self._checked_ports(ports))

    @property
    def subcarriers(self) -> int:
        """How many it spans."""
        return 12 * self.prbs

    @property
    def shape(self) -> tuple[int, int]:
        """Its symbols and subcarriers."""
        return self.symbols, self.subcarriers

    @property
    def dmrs_symbols(self) -> tuple[int, ...]:
        """The symbols that hold pilots, counted from `first_symbol`."""
        table, end = _ADDITIONAL[self.dmrs_length], self.first_symbol + self.symbols
        more = [(), *table[max(x for x in table if x <= end)]][self.additional]
        starts = (x - self.first_symbol for x in (self.dmrs_position, *more))
        return tuple(x + i for x in starts for i in range(self.dmrs_length))

    @property
    def data_symbols(self) -> tuple[int, ...]:
        """Likewise those that hold data. With one CDM group, all do."""
        shared = self.cdm_groups == 1
        return tuple(x for x in range(self.symbols) if shared or x not in self.dmrs_symbols)

    @property
    def overhead(self) -> int:
        """The resource elements of a resource block that hold no data."""
        return 6 * self.cdm_groups * len(self.dmrs_symbols)

    @property
    def vectors(self) -> int:
        """Its data resource elements, which a frame fills subcarrier by subcarrier."""
        return self.prbs * (12 * self.symbols - self.overhead)

    @property
    def pilot_energy(self) -> int:
        """A pilot's energy over a data symbol's (TS 38.214, Table 6.2.2-1)."""
        return self.cdm_groups

    def stream_ports(self, streams: int) -> tuple[int, ...]:
        """The DMRS port of each of `streams` streams."""
        if self.ports is not None and len(self.ports) != streams:
            raise ValueError(f"ports={self.ports} does not fit {streams} streams; give each one")
        usual = [x + x // 2 * 2 * (self.cdm_groups == 1) for x in range(streams)]
        return self.ports or self._checked_ports(usual)

    def dmrs(self, streams: int) -> np.ndarray:
        """The pilots `[streams, symbols, subcarriers]`, which are 0 or QPSK of `pilot_energy`."""
        grid = np.zeros((streams, self.symbols, self.subcarriers), complex)
        for own, port in zip(grid, self.stream_ports(streams), strict=True):
            offset, in_time, in_frequency = self.cover(port)
            own[self.dmrs_symbols, offset::2] = np.outer(in_time, in_frequency) * self.sequence()
        return grid

    def sequence(self) -> np.ndarray:
        """What port 0 sends on every other subcarrier, `[DMRS symbols, subcarriers / 2]`."""
        starts = (
            pilot_seed(self.number, self.first_symbol + x, self.n_id, self.n_scid)
            for x in self.dmrs_symbols
        )
        skipped = 12 * self.first_prb
        bits = np.stack(
            [ldpc.nr_scrambling(x, skipped + self.subcarriers)[skipped:] for x in starts]
        )
        return (1 - 2.0 * bits).view(complex) * (self.pilot_energy / 2) ** 0.5

    def cover(self, port: int) -> tuple[int, np.ndarray, np.ndarray]:
        """A port's first subcarrier, and its signs over the two axes of `sequence`."""
        in_time = np.resize([1, 1 - 2 * (port // 4)], len(self.dmrs_symbols))
        return port // 2 % 2, in_time, np.resize([1, 1 - 2 * (port % 2)], self.subcarriers // 2)

    def _checked_ports(self, ports: list[Any]) -> tuple[int, ...]:
        rule = ", and dmrs_length=2 for ports 4 to 7 (TS 38.211, Table 6.4.1.1.3-5)"
        checked = tuple(check_integer("port", x, 0, 4 * self.dmrs_length - 1, rule) for x in ports)
        if not checked or len(set(checked)) < len(checked):
            raise ValueError(f"ports={checked} is not allowed; give each stream a port of its own")
        if self.cdm_groups == 1 and any(self.cover(port)[0] for port in checked):
            raise ValueError(
                f"ports={checked} needs cdm_groups=2; with one group, data takes the subcarriers "
                "of all ports but 0, 1, 4 and 5"
            )
        return checked


def pilot_seed(number: Any, symbol: Any, n_id: Any, n_scid: Any) -> Any:
    """The c_init of the pilots on one symbol of slot `number` (TS 38.211, 6.4.1.1.1.1)."""
    count = SYMBOLS_PER_SLOT * number + symbol + 1
    return (2**17 * count * (2 * n_id + 1) + 2 * n_id + n_scid) % 2**31
