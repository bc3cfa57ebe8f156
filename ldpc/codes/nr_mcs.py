"""The modulation and coding schemes of 5G NR (3GPP TS 38.214, Tables 5.1.3.1-1 to -4)."""

import csv
import dataclasses
from functools import cache
from importlib import resources

from ldpc.codes.code import MAX_LENGTH, Code
from ldpc.codes.nr import MAX_K, nr_code
from ldpc.runtime.checks import check_choice, check_integer, check_number

_MOST_BITS = {1: 6, 2: 8, 3: 6, 4: 10}


@dataclasses.dataclass(frozen=True)
class MCS:
    """One entry of an MCS table, whose densest modulation has `most_bits` bits per symbol."""

    bits_per_symbol: int
    rate: float
    most_bits: int = dataclasses.field(default=6, compare=False, repr=False)

    def code(self, n: int, interleave: bool = False) -> Code:
        """The code block of `n` sent bits whose k is nearest to `rate * n`.

        `interleave` adds the standard's bit interleaver, for which n must fill whole symbols.
        """
        shortest, longest = int(0.5 / self.rate) + 1, min(int(MAX_K[1] / self.rate), MAX_LENGTH)
        hint = (
            f" at rate {self.rate:.4f}. More bits need a transport block: nr_transport, or --slot"
        )
        n = check_integer("n", n, shortest, longest, hint)
        bits_per_symbol = self.bits_per_symbol if interleave else 1
        return nr_code(round(self.rate * n), n, bits_per_symbol=bits_per_symbol)


def mcs(table: int, index: int) -> MCS:
    """Look up table 1 (up to 64-QAM), 2 (256-QAM), 3 (low rates) or 4 (1024-QAM)."""
    check_choice("MCS table", table, _tables())
    entries = _tables()[table]
    hint = f" in table {table} (TS 38.214, Table 5.1.3.1-{table})"
    return entries[check_integer("MCS index", index, 0, len(entries) - 1, hint)]


def check_mcs(entry: object) -> None:
    """Require an `MCS`."""
    if not isinstance(entry, MCS):
        raise ValueError(f"mcs={entry!r:.60} is not allowed; pass ldpc.mcs(table, index)")
    check_choice("the MCS's bits_per_symbol", entry.bits_per_symbol, (1, 2, 4, 6, 8, 10))
    check_number("the MCS's rate", entry.rate, 0, 1, strict=True)


@cache
def _tables() -> dict[int, dict[int, MCS]]:
    tables: dict[int, dict[int, MCS]] = {}
    with (resources.files("ldpc.codes") / "tables" / "nr_mcs.csv").open() as file:
        for row in csv.DictReader(file):
            table = int(row["table"])
            entry = MCS(int(row["qm"]), float(row["rate_x1024"]) / 1024, _MOST_BITS[table])
            tables.setdefault(table, {})[int(row["index"])] = entry
    return tables
