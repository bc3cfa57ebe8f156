"""The modulation and coding schemes of 5G NR, and the transport block sizes (3GPP TS 38.214)."""

import bisect
import csv
import dataclasses
import math
from functools import cache
from importlib import resources

from ldpc.codes.code import MAX_LENGTH, Code
from ldpc.codes.nr import MAX_K, nr_code
from ldpc.runtime.checks import check_choice, check_integer, check_number

_MOST_BITS = {1: 6, 2: 8, 3: 6, 4: 10}
MAX_PRBS = 273
_LBRM_PRBS = (32, 66, 107, 135, 162, 217, MAX_PRBS)  # TS 38.212, Table 5.4.2.1-1

# Table 5.1.3.2-1
_SMALL = (
    *range(24, 193, 8),
    *range(208, 385, 16),
    *range(408, 577, 24),
    *(608, 640, 672, 704, 736, 768, 808, 848, 888, 928, 984, 1032, 1064, 1128, 1160, 1192, 1224),
    *(1256, 1288, 1320, 1352, 1416, 1480, 1544, 1608, 1672, 1736, 1800, 1864, 1928, 2024, 2088),
    *(2152, 2216, 2280, 2408, 2472, 2536, 2600, 2664, 2728, 2792, 2856, 2976, 3104, 3240, 3368),
    *(3496, 3624, 3752, 3824),
)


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


def nr_transport_size(
    prbs: int, symbols: int, dmrs_res_per_prb: int, mcs: MCS, layers: int = 1, overhead: int = 0
) -> int:
    """The payload bits of a transport block.

    Args:
        prbs: Resource blocks of 12 subcarriers.
        symbols: OFDM symbols, those with pilots included.
        dmrs_res_per_prb: The resource elements of a block that pilots take or leave empty.
        mcs: From `ldpc.mcs`.
        layers: 1 to 4.
        overhead: The standard's xOverhead: 0, 6, 12 or 18.
    """
    prbs = check_integer("prbs", prbs, 1, MAX_PRBS, ", the widest carrier (TS 38.104, 5.3.2)")
    symbols = check_integer("symbols", symbols, 1, 14, ", which make a slot (TS 38.211, 4.3.2)")
    check_choice("overhead", overhead, (0, 6, 12, 18))
    free = 12 * symbols - int(overhead)
    hint = f", since {symbols} symbols with overhead={overhead} must leave room for data"
    free -= check_integer("dmrs_res_per_prb", dmrs_res_per_prb, 0, free - 1, hint)
    check_mcs(mcs)
    bits = min(free, 156) * prbs * mcs.bits_per_symbol * check_layers(layers) * mcs.rate
    if bits <= _SMALL[-1]:
        step = 2 ** max(3, _log2(bits) - 6)
        return _SMALL[bisect.bisect_left(_SMALL, bits // step * step)]
    step = 2 ** (_log2(bits - 24) - 5)
    with_crc = max(3840, step * math.floor((bits - 24) / step + 0.5)) + 24  # ties go upwards
    longest = 3816 if mcs.rate <= 0.25 else 8424 if with_crc > 8424 + 24 else with_crc
    unit = 8 * -(-with_crc // longest)
    return unit * -(-with_crc // unit) - 24


def nr_lbrm_size(prbs: int, bits_per_symbol: int, layers: int) -> int:
    """TBS_LBRM (TS 38.212, 5.4.2.1), given the most of each that a terminal is configured for."""
    prbs = _LBRM_PRBS[bisect.bisect_left(_LBRM_PRBS, min(prbs, MAX_PRBS))]
    return nr_transport_size(prbs, 14, 12, MCS(bits_per_symbol, 948 / 1024), layers)


def check_layers(layers: int) -> int:
    """Require as many layers as one transport block may have."""
    hint = ", which is all that one transport block can take (TS 38.211, 7.3.1.3)"
    return check_integer("layers", layers, 1, 4, hint)


def _log2(value: float) -> int:
    return math.frexp(value)[1] - 1
