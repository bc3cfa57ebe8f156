"""The names by which the command line and study files know detectors, channels and codes."""

from typing import Any

from mpmht_jax.catalogue import Catalogue
from mpmht_jax.checks import check_choice

DETECTORS = Catalogue(
    "detector",
    {
        "mpmht": "mpmht_jax.detectors.mpmht:MPMHT",
        "mpmht-sorted": "mpmht_jax.detectors.mpmht:MPMHT orders=sorted",
        "mpmht-soft": "mpmht_jax.detectors.soft_mpmht:SoftMPMHT",
        "exhaustive": "mpmht_jax.detectors.exhaustive:Exhaustive",
        "sphere": "mpmht_jax.detectors.sphere:Sphere",
        "kbest": "mpmht_jax.detectors.kbest:KBest",
        "ep": "mpmht_jax.detectors.ep:EP",
        "lmmse": "mpmht_jax.detectors.lmmse:LMMSE",
        "zf": "mpmht_jax.detectors.zf:ZF",
        "qr-zf": "mpmht_jax.detectors.qr_zf:QRZF",
        "switching": "mpmht_jax.detectors.switching:Switching",
        "lattice": "mpmht_jax.detectors.lattice:LatticeMPMHT",
    },
)

CHANNELS = Catalogue(
    "channel",
    {
        "rayleigh": "mpmht_jax.channels.rayleigh:Rayleigh",
        "awgn": "mpmht_jax.channels.awgn:AWGN",
        "ill-conditioned": "mpmht_jax.channels.conditioned:IllConditioned",
        "kronecker": "mpmht_jax.channels.kronecker:Kronecker",
        "rician": "mpmht_jax.channels.rician:Rician",
        "keyhole": "mpmht_jax.channels.keyhole:Keyhole",
        "tdl": "mpmht_jax.channels.tdl:TDL",
        "precoded": "mpmht_jax.channels.precoded:Precoded",
        "recorded": "mpmht_jax.channels.recorded:Recorded",
    },
)


def parse_detector(text: str, bits_per_symbol: int | tuple[int, ...]) -> Any:
    """Build a detector from text such as `kbest:k=32`."""
    return DETECTORS.parse(text, bits_per_symbol=bits_per_symbol)


def parse_modulation(text: str) -> int | tuple[int, ...]:
    """Bits per symbol for `16qam`, or one per stream for `qpsk,16qam`."""
    from mpmht_jax.modulation import MODULATIONS  # loads JAX, which --help must not wait for

    names = [name.strip().lower().replace("-", "") for name in text.split(",")]
    for name in names:
        check_choice("modulation", name, MODULATIONS)
    sizes = tuple(MODULATIONS[name] for name in names)
    return sizes if len(sizes) > 1 else sizes[0]
