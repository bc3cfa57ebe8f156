"""The standards' fixed reference channels, each with the fading of its test."""

from typing import Any, NamedTuple


class ReferenceChannel(NamedTuple):
    """The options of a `Slot`, what is sent in it, and a TDL."""

    slot: dict[str, Any]
    layers: int
    mcs: tuple[int, int]
    profile: str
    doppler: int
    correlation: str = "low"

    def antennas(self, streams: int) -> int:
        """The usual receive antennas. A terminal has 2 or 4."""
        return 4 if streams == 3 and "direction" in self.slot else max(streams, 2)


# TS 38.104, 8.2.1, at 30 kHz.
_FAMILIES = {
    3: ((1, 2), "B100", 400),
    4: ((1, 16), "C300", 100),
    5: ((1, 20), "A30", 10),
    7: ((1, 12), "C300", 100),
}
_USUAL_PRBS = (24, 51, 106, 273)
_UPLINKS = {
    f"G-FR1-A{family}-{first + place}": ReferenceChannel({"prbs": prbs}, layers, *_FAMILIES[family])
    for family, first, layers, sizes in (
        *((family, 11, 1, _USUAL_PRBS) for family in (3, 4, 5)),
        *((family, 25, 2, _USUAL_PRBS) for family in (3, 4)),
        *((family, first, 4, (24, 273)) for family, first in ((3, 41), (7, 3))),
    )
    for place, prbs in enumerate(sizes)
}


def _pdsch(**changes: Any) -> dict[str, Any]:
    place = {"prbs": 52, "scs": 15, "first_symbol": 2, "symbols": 12}
    return place | {"direction": "downlink", "cdm_groups": 1} | changes


# TS 38.101-4, 5.2, for FDD.
_DOWNLINKS = {
    "1.1": ReferenceChannel(_pdsch(bundle=4, additional=2), 1, (1, 4), "B100", 400),
    "1.2": ReferenceChannel(_pdsch(prbs=6, first_prb=23), 1, (1, 4), "C300", 100),
    "2.1": ReferenceChannel(_pdsch(), 1, (1, 13), "C300", 100),
    "2.2": ReferenceChannel(_pdsch(), 2, (1, 13), "A30", 10, "medium"),
    "2.3": ReferenceChannel(_pdsch(bundle="wideband", cdm_groups=2), 3, (1, 13), "A30", 10),
    "2.4": ReferenceChannel(_pdsch(cdm_groups=2), 4, (1, 13), "A30", 10),
    "3.1": ReferenceChannel(_pdsch(), 2, (1, 19), "A30", 10),
    "4.1": ReferenceChannel(_pdsch(), 1, (2, 24), "A30", 10),
}

REFERENCE_CHANNELS = _UPLINKS | {f"R.PDSCH.1-{name}": x for name, x in _DOWNLINKS.items()}
