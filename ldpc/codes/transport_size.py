"""The size of a 5G NR transport block (3GPP TS 38.214, clauses 5.1.3.2 and 6.1.4.2)."""

import bisect
import math

from ldpc.codes.nr_mcs import MCS, check_mcs
from ldpc.runtime.checks import check_choice, check_integer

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
