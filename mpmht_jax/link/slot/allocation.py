"""Between a slot's grid `[symbols, subcarriers, ...]` and its data and pilots."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ldpc
from ldpc.runtime.checks import check_choice, check_integer, match_choice
from mpmht_jax.channels.grid import SYMBOLS_PER_SLOT

MAX_FIRST_PRB = 2199 + 274  # the furthest carrier from point A (TS 38.331), and its last block
_WIDEST = {15: 270, 30: 273, 60: 264}  # resource blocks, by subcarrier spacing
# From how many symbols on each number of additional positions is where. Both directions agree:
# Tables 6.4.1.1.3-3 and -4, and 7.4.1.1.2-3 and -4.
_ADDITIONAL: dict[int, dict[int, list[tuple[int, ...]]]] = {
    1: {
        3: [(), (), ()],
        8: [(7,), (7,), (7,)],
        10: [(9,), (6, 9), (6, 9)],
        12: [(9,), (6, 9), (5, 8, 11)],
        13: [(11,), (7, 11), (5, 8, 11)],
    },
    2: {4: [()], 10: [(8,)], 13: [(10,)]},
}


class Clauses(NamedTuple):
    """Where the standards give the rules of one direction."""

    positions: str
    sequence: str
    groups: str
    scrambling: str


_CLAUSES = {
    "uplink": ("211, 6.4.1.1.3", "211, 6.4.1.1.1", "214, 6.2.2", "211, 6.3.1.1"),
    "downlink": ("211, 7.4.1.1.2", "211, 7.4.1.1.1", "214, 5.1.6.2", "211, 7.3.1.1"),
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
    first_prb: int = 0
    first_symbol: int = 0
    cdm_groups: int = 2
    direction: str = "uplink"
    bundle: int | str | None = None
    precoding: str = "random"

    def __post_init__(self) -> None:
        self._check_direction()
        clauses = self.clauses
        check_choice("scs (in kilohertz)", self.scs, _WIDEST)
        check_choice("dmrs_length", self.dmrs_length, (1, 2))
        check_choice("dmrs_position", self.dmrs_position, (2, 3))
        double, late = self.dmrs_length == 2, self.dmrs_position == 3
        pilots = f"with dmrs_length={self.dmrs_length} and dmrs_position={self.dmrs_position}"
        pilots += f" {clauses.positions}"
        first = check_integer(
            "first_symbol", self.first_symbol, 0, self.dmrs_position, f" {pilots}"
        )
        object.__setattr__(self, "first_symbol", first)
        shortest = max(4, self.dmrs_position + self.dmrs_length - first)
        if self.downlink:
            shortest = max(3, (5 if late else 2 + self.dmrs_length) - first)
        start = f"from first_symbol={first}, " * (first > 0)
        limits = {
            "first_prb": (0, MAX_FIRST_PRB, "resource blocks from point A"),
            "cdm_groups": (1, 2, f"without data {clauses.groups}"),
            "prbs": (1, _WIDEST[self.scs], f"at {self.scs} kHz (TS 38.104, 5.3.2)"),
            "symbols": (shortest, SYMBOLS_PER_SLOT - first, f"{start}for mapping type A, {pilots}"),
            "additional": (0, 1 if double else 2 if late else 3, pilots),
            "gap": (1, 100, "slots"),
            "number": (0, 10 * self.scs // 15 - 1, f"at {self.scs} kHz (TS 38.211, 4.3.2)"),
            "n_id": (0, 65535, clauses.sequence),
            "n_scid": (0, 1, clauses.sequence),
        }
        for name, (low, high, rule) in limits.items():
            value = check_integer(name, getattr(self, name), low, high, f" {rule}")
            object.__setattr__(self, name, value)
        if self.ports is not None:
            ports = np.array(self.ports, object).ravel().tolist()
            object.__setattr__(self, "ports", self._checked_ports(ports))

    @property
    def downlink(self) -> bool:
        """Whether the base station sends."""
        return self.direction == "downlink"

    @property
    def clauses(self) -> Clauses:
        """Those of its direction, as an error cites them."""
        return Clauses(*(f"(TS 38.{x})" for x in _CLAUSES[self.direction]))

    @property
    def bundles(self) -> np.ndarray:
        """The number `[prbs]` of each block's bundle, from 0 on. Bundles line up with point A."""
        if not isinstance(self.bundle, int):
            return np.zeros(self.prbs, np.int32)
        return (np.arange(self.prbs, dtype=np.int32) + self.first_prb % self.bundle) // self.bundle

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
        """A pilot's energy over a data symbol's (TS 38.214, Tables 4.1-1 and 6.2.2-1)."""
        return self.cdm_groups

    def stream_ports(self, streams: int) -> tuple[int, ...]:
        """The DMRS port of each of `streams` streams."""
        if self.ports is not None and len(self.ports) != streams:
            raise ValueError(f"ports={self.ports} does not fit {streams} streams; give each one")
        if streams > 8:
            raise ValueError(
                f"a slot has DMRS ports for 8 streams (TS 38.211, 6.4.1.1.3), not {streams}; send "
                "fewer, or use a link without a slot"
            )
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

    def _check_direction(self) -> None:
        for name, choices in (("direction", _CLAUSES), ("precoding", ("random", "orthogonal"))):
            object.__setattr__(self, name, match_choice(name, getattr(self, name), choices))
        if not self.downlink:
            for name, usual in (("bundle", None), ("precoding", "random")):
                if (value := getattr(self, name)) != usual:
                    raise ValueError(
                        f"{name}={value!r} has no effect on an uplink; leave it out, or add "
                        "direction='downlink'"
                    )
            return
        bundle, sizes = 2 if self.bundle is None else self.bundle, (2, 4, "wideband")
        if not isinstance(bundle, int | np.integer | str) or bundle not in sizes:
            raise ValueError(
                f"bundle={bundle!r} is not allowed; use 2, 4 or 'wideband' (TS 38.214, 5.1.2.3)"
            )
        object.__setattr__(self, "bundle", sizes[sizes.index(bundle)])

    def _checked_ports(self, ports: list[Any]) -> tuple[int, ...]:
        rule = f", and dmrs_length=2 for ports 4 to 7 {self.clauses.positions}"
        checked = tuple(check_integer("port", x, 0, 4 * self.dmrs_length - 1, rule) for x in ports)
        if not checked or len(set(checked)) < len(checked):
            raise ValueError(f"ports={checked} is not allowed; give each stream a port of its own")
        if self.cdm_groups == 1 and any(self.cover(port)[0] for port in checked):
            raise ValueError(
                f"ports={checked} needs cdm_groups=2; with one group, data takes the subcarriers "
                f"of all ports but 0, 1, 4 and 5 {self.clauses.groups}"
            )
        return checked


def pilot_seed(number: Any, symbol: Any, n_id: Any, n_scid: Any) -> Any:
    """The c_init of the pilots on one symbol of slot `number` (TS 38.211, 6.4.1.1.1.1)."""
    count = SYMBOLS_PER_SLOT * number + symbol + 1
    return (2**17 * count * (2 * n_id + 1) + 2 * n_id + n_scid) % 2**31


def rows(grid: jax.Array, symbols: Sequence[int]) -> jax.Array:
    """`grid[symbols]`, as slices, which a compiler fuses where it would not fuse a gather."""
    runs = np.split(symbols, np.flatnonzero(np.diff(symbols) != 1) + 1)
    return jnp.concatenate([grid[run[0] : run[-1] + 1] for run in runs])


def data_of(slot: Allocation, grid: jax.Array) -> jax.Array:
    """The data resource elements `[vectors, ...]` of a whole grid, or of its data symbols alone."""
    if slot.cdm_groups == 2:
        symbols = rows(grid, slot.data_symbols) if len(grid) == slot.symbols else grid
        return jax.lax.collapse(symbols, 0, 2)
    return jnp.concatenate([x[1::2] if i in slot.dmrs_symbols else x for i, x in enumerate(grid)])


def as_grid(slot: Allocation, data: jax.Array, pilots: jax.Array) -> jax.Array:
    """The grid of `data[vectors, ...]`, and elsewhere `pilots[DMRS symbols, subcarriers, ...]`."""
    if slot.cdm_groups == 2:
        both = jnp.concatenate([data.reshape(-1, *pilots.shape[1:]), pilots])
        return rows(both, np.argsort(slot.data_symbols + slot.dmrs_symbols).tolist())
    counts = [slot.subcarriers // (1 + (i in slot.dmrs_symbols)) for i in range(slot.symbols)]
    symbols = jnp.split(data, np.cumsum(counts)[:-1].tolist())
    for i, row in zip(slot.dmrs_symbols, pilots, strict=True):
        symbols[i] = jnp.stack([row[::2], symbols[i]], axis=1).reshape(row.shape)
    return jnp.stack(symbols)
