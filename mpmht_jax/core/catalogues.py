"""The names by which the command line and study files know every kind of part."""

import re
from typing import Any, NamedTuple

from ldpc.runtime.checks import match_choice
from mpmht_jax.core.names import NAMES
from mpmht_jax.core.options import Catalogue

DETECTORS = Catalogue(
    "detector",
    {
        "mpmht": "mpmht_jax.detectors.multipivot.mpmht:MPMHT",
        "mpmht-sorted": "mpmht_jax.detectors.multipivot.mpmht:MPMHT orders=sorted",
        "mpmht-soft": "mpmht_jax.detectors.multipivot.soft_mpmht:SoftMPMHT",
        "mpmht-fixed": "mpmht_jax.detectors.multipivot.fixed.detector:FixedMPMHT",
        "exhaustive": "mpmht_jax.detectors.baselines.exhaustive:Exhaustive",
        "sphere": "mpmht_jax.detectors.baselines.sphere:Sphere",
        "kbest": "mpmht_jax.detectors.baselines.kbest:KBest",
        "ep": "mpmht_jax.detectors.baselines.ep:EP",
        "mmse-pic": "mpmht_jax.detectors.baselines.mmse_pic:MMSEPIC",
        "lmmse": "mpmht_jax.detectors.baselines.linear:LMMSE",
        "zf": "mpmht_jax.detectors.baselines.linear:ZF",
        "qr-zf": "mpmht_jax.detectors.baselines.linear:QRZF",
        "switching": "mpmht_jax.detectors.switching:Switching",
        "lattice": "mpmht_jax.detectors.lattice.detector:LatticeMPMHT",
    },
)

CHANNELS = Catalogue(
    "channel",
    {
        "rayleigh": "mpmht_jax.channels.flat:Rayleigh",
        "awgn": "mpmht_jax.channels.flat:AWGN",
        "ill-conditioned": "mpmht_jax.channels.conditioned:IllConditioned",
        "kronecker": "mpmht_jax.channels.kronecker:Kronecker",
        "rician": "mpmht_jax.channels.flat:Rician",
        "keyhole": "mpmht_jax.channels.flat:Keyhole",
        "tdl": "mpmht_jax.channels.tdl:TDL",
        "cdl": "mpmht_jax.channels.cdl:CDL",
        "precoded": "mpmht_jax.channels.precoded:Precoded",
        "recorded": "mpmht_jax.channels.recordings.recorded:Recorded",
        "ray-traced": "mpmht_jax.channels.recordings.ray_traced:RayTraced",
    },
)

ESTIMATORS = Catalogue(
    "estimator",
    {
        "ls": "mpmht_jax.receiver.estimators.least_squares:LeastSquares",
        "wiener": "mpmht_jax.receiver.estimators.wiener:Wiener",
        "adaptive": "mpmht_jax.receiver.estimators.adaptive:AdaptiveWiener",
    },
)

SCALINGS = Catalogue(
    "scaling",
    {
        "linear": "mpmht_jax.receiver.scalings.rules:LinearScaling",
        "exponential": "mpmht_jax.receiver.scalings.rules:ExponentialScaling",
        "constant": "mpmht_jax.receiver.scalings.rules:ConstantScaling",
        "clip": "mpmht_jax.receiver.scalings.rules:ClipScaling",
        "condition": "mpmht_jax.receiver.scalings.rules:ConditionScaling",
        "network": "mpmht_jax.receiver.scalings.networks:NetworkScaling",
        "list-network": "mpmht_jax.receiver.scalings.networks:ListScaling",
        "table": "mpmht_jax.receiver.scalings.table:TableScaling",
    },
)

CATALOGUES = {x.kind: x for x in (DETECTORS, SCALINGS, CHANNELS, ESTIMATORS)}

MODULATIONS = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8, "1024qam": 10}
MODULATION_NAMES = {bits: name for name, bits in MODULATIONS.items()}


class Preset(NamedTuple):
    """A reference link: one user, a 5G NR code and a square i.i.d. Rayleigh channel."""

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


def parse_detector(text: str, bits_per_symbol: int | tuple[int, ...]) -> Any:
    """Build a detector from text such as `kbest:k=32`."""
    return DETECTORS.parse(text, bits_per_symbol=bits_per_symbol)


def parse_channel(text: str) -> Any:
    """Build a channel from text such as `kronecker:rx=0.7`, or 3GPP's `CDL-C` and `TDLC300-100`."""
    text = re.sub(r"(?i)^\s*([tc]dl)[-_ ]?(?=[a-e]\d*(:|-\d|$))", r"\1:", text)
    return CHANNELS.parse(re.sub(r"(?i)^(\s*tdl:[a-c]\d+)-(?=\d)", r"\1:doppler=", text))


def parse_estimator(text: str) -> Any:
    """Build an estimator from text such as `wiener:doppler=50`; None for `known`."""
    name = ESTIMATORS.match(text.strip().partition(":")[0], "known")
    if name == "known" and ":" in text:
        raise ValueError(f"estimator {text!r} cannot take options; write known")
    return None if name == "known" else ESTIMATORS.parse(text)


def parse_modulation(text: str) -> int | tuple[int, ...]:
    """Bits per symbol for `16qam`, or one per stream for `qpsk,16qam`."""
    names = [match_choice("modulation", name, MODULATIONS, NAMES) for name in text.split(",")]
    sizes = tuple(MODULATIONS[name] for name in names)
    return sizes if len(sizes) > 1 else sizes[0]
