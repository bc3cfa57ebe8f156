"""The usual spellings of detectors, channels, codes and constellations."""

from ldpc.runtime.checks import Spelling

NAMES = Spelling(
    synonyms=(
        (r"qam(\d+)$", r"\1qam"),
        ("qpsk", "4qam"),
        ("^mmse$", "lmmse"),
        ("^zeroforcing$", "zf"),
        ("^softmpmht$", "mpmhtsoft"),
        ("^latticempmht$", "lattice"),
        ("^rice(an)?$", "rician"),
        ("^5g(nr)?$", "nr"),
        (r"^802\.11n$", "wifi"),
        ("^eb(no|/n0)$", "ebn0"),
    ),
)
