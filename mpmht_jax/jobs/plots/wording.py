"""The names that we make, as a paper would print them. A user's own names stay as they are."""

import re
from typing import Any

from mpmht_jax.receiver.scalings.rules import stage_texts

_DETECTORS = {
    "mpmht": "MP-MHT-MD",
    "mpmht-sorted": "Sorted MP-MHT-MD",
    "mpmht-soft": "Soft MP-MHT-MD",
    "exhaustive": "Exhaustive search",
    "sphere": "Sphere decoder",
    "kbest": "K-best",
    "switching": "Switching",
    "lattice": "Lattice-reduced MP-MHT-MD",
} | {name: name.upper() for name in ("ep", "mmse-pic", "lmmse", "zf", "qr-zf")}
_SCALINGS = {
    "linear": "β = {}",
    "exponential": "γ = {}",
    "constant": "LLR × {}",
    "clip": "clipped at {}",
    "condition": "condition exponent {}",
    "network": "network scaling",
    "list-network": "list-network scaling",
    "table": "table scaling",
}
_SETTINGS = {
    "passes": "{} passes",
    "iterations": "{} iterations",
    "rule": "{}",
    "schedule": "{}",
    "keep-messages": "messages kept",
    "weighted": "trained weights",
    "estimator": "{}",
    "covariance": "{} covariance",
    "fixed_point": "fixed point {}",
} | {name: name + " {}" for name in ("factor", "offset", "damping")}
_ESTIMATORS = {
    "known": "known channel",
    "ls": "LS estimate",
    "wiener": "Wiener estimate",
    "adaptive": "adaptive Wiener estimate",
}
_PARAMETERS = {
    "gamma": "γ",
    "beta": "β",
    "rho": "ρ",
    "mcs": "MCS",
    "rx": "Receive antennas",
    "streams": "Streams",
    "doppler": "Doppler shift (Hz)",
    "prbs": "Resource blocks",
    "iterations": "Decoder iterations",
}


def receiver_parts(label: dict[str, Any]) -> list[str]:
    """`mpmht exponential:1.04` as `["MP-MHT-MD", "γ = 1.04"]`; any other name as one part."""
    name, detector, scaling = (label[key] for key in ("receiver", "detector", "scaling"))
    head = detector if scaling == "none" else f"{detector} {scaling}"
    words = [word.partition("=") for word in name[len(head) :].split()]
    if not f"{name} ".startswith(f"{head} ") or any(key not in _SETTINGS for key, *_ in words):
        return [name]
    kind, *options = detector.split(":")
    parts = [
        _DETECTORS.get(kind, kind),
        *(re.sub("^k=", "K=", x).replace("=", " = ") for x in options),
    ]
    parts += [] if scaling == "none" else _scaling_parts(scaling)
    return parts + [_setting(key, value) for key, _, value in words]


def _setting(key: str, value: str) -> str:
    if key != "estimator":
        return _SETTINGS[key].format(value)
    kind, *options = value.split(":")
    return ", ".join([_ESTIMATORS.get(kind, kind), *(x.replace("=", " = ") for x in options)])


def receiver_name(name: str) -> str:
    """`receiver_parts` for a name alone, which counts as ours if it begins as ours do."""
    detector, scaling, *_ = *name.split(), "", ""
    scaling = scaling if scaling.partition(":")[0] in _SCALINGS else "none"
    if detector.partition(":")[0] not in _DETECTORS:
        return name
    return ", ".join(receiver_parts({"receiver": name, "detector": detector, "scaling": scaling}))


def scaling_name(text: str) -> str:
    """`exponential:1.04` as `γ = 1.04`."""
    return ", ".join(_scaling_parts(text))


def _scaling_parts(text: str) -> list[str]:
    parts = []
    for stage in stage_texts(text):
        kind, _, value = stage.partition(":")
        parts.append(_SCALINGS[kind].format(value) if kind in _SCALINGS else stage)
    return parts


def parameter_name(name: str) -> str:
    """The axis of a sweep."""
    return _PARAMETERS.get(name, name)
