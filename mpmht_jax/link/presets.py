"""The reference links: square i.i.d. Rayleigh channels and 5G NR codes."""

from typing import NamedTuple


class Preset(NamedTuple):
    """A single-user link with as many antennas as streams."""

    streams: int
    bits_per_symbol: int
    k: int
    n: int


PRESETS = {
    "4x4-16qam": Preset(4, 4, 1152, 2304),
    "4x4-64qam": Preset(4, 6, 1728, 2304),
    "8x8-qpsk": Preset(8, 2, 1152, 2304),
}

DEFAULT_PRESET = "8x8-qpsk"
