"""A link as a paper would print it, from the fields that a run or a trained file stores."""

from typing import Any

from mpmht_jax.core.catalogues import CHANNELS, ESTIMATORS, MODULATIONS
from mpmht_jax.core.description import kind_of
from mpmht_jax.core.options import option_fields
from mpmht_jax.link.slot.slot import Slot

Fields = dict[str, Any]
"""A part, as `core/description.py` describes it."""

_MODULATIONS = {bits: name.upper().replace("QAM", "-QAM") for name, bits in MODULATIONS.items()}
_NAMES = {
    "IllConditioned": "ill-conditioned",
    "LeastSquares": "LS",
    "AdaptiveWiener": "adaptive Wiener",
}
_OPTIONS = {
    "doppler": lambda hertz: f"{hertz:g} Hz Doppler",
    "delay_spread": lambda seconds: f"{seconds * 1e9:g} ns",
    "bundle": lambda size: "one precoder" if size == "wideband" else f"bundles of {size}",
    "precoding": lambda kind: f"{kind} precoders",
    "dmrs_length": lambda _: "double-symbol DMRS",
}


def link_title(link: Fields) -> str:
    """Such as `4×4 16-QAM 5G LDPC (2304, 1152), Rayleigh`."""
    return ", ".join(link_parts(link))


def link_parts(link: Fields) -> list[str]:
    """The pieces of that title."""
    implied = ["direction"] * ("slot" in link)
    senders = [_sender(user, *implied) for user in link["users"]]
    if len(senders) > 1 and len(set(senders)) == 1:
        senders = [f"{len(senders)} users of {senders[0]}"]
    size = f"{sum(user['streams'] for user in link['users'])}×{link['rx']}"
    parts = [f"{size} {' + '.join(senders)}"]
    if not all(user.get("channel") for user in link["users"]):
        parts += _channel(link["channel"], *implied)
    if link.get("coherence", 1) > 1:
        parts.append(f"held for {link['coherence']}")
    if link.get("csi"):
        parts.append("imperfect CSI")
    if link.get("interference"):
        parts.append(f"INR {link['interference']['inr_db']:g} dB")
    if slot := link.get("slot"):
        parts += [
            f"{slot['prbs']} PRBs at {slot['scs']} kHz",
            *_options(slot, Slot, "prbs", "scs", "direction"),
        ]
        parts += ["downlink"] * (slot["direction"] == "downlink")
        parts += [f"{link['tx']} transmit antennas"] if link.get("tx") else []
        parts += _estimator(link["estimator"]) if "estimator" in link else []
        parts += [f"HARQ {link['harq']}"] * (link["harq"] > 1)
    return parts


def _sender(user: Fields, *omit: str) -> str:
    sizes = user["bits_per_symbol"]
    modulation = ",".join(_MODULATIONS[x] for x in (sizes if isinstance(sizes, list) else [sizes]))
    power = f" at {user['power_db']:+g} dB" if user["power_db"] else ""
    words = [f"{modulation} {_code(user['code'])}{power}"]
    words += ["over", *_channel(user["channel"], *omit)] if user.get("channel") else []
    words += [f"with {100 * user['evm']:g}% EVM"] if user.get("evm") else []
    return " ".join(words + ["(not counted)"] * (not user["counted"]))


def _code(code: Any) -> str:
    match code:
        case {"fingerprint": _, "name": str(name)}:
            family, first, second, *more = name.split(":")
            if family == "wifi":
                return f"Wi-Fi LDPC of {first} bits at rate {second}"
            return ", ".join([f"5G LDPC ({second}, {first})", *more]).replace("=", " = ")
        case {"fingerprint": _}:
            return "LDPC"
        case {"type": "Transport", "k": k}:
            return f"with {k}-bit blocks"
        case {"type": "Turbo", "k": k, "n": n, "rv": rv}:
            return f"turbo ({n}, {k})" + (f", rv = {rv}" if rv else "")
        case {"type": "Uncoded"}:
            return "uncoded"
    return "custom code"


def _channel(channel: Any, *omit: str) -> list[str]:
    if not (kind := _ours(channel, CHANNELS.classes())):
        recorded = isinstance(channel, dict) and "fingerprint" in channel
        return ["Recorded" if recorded else "custom channel"]
    name = _NAMES.get(kind.__name__, kind.__name__)
    profile = f"-{channel['profile']}" if "profile" in channel else ""
    return [name + profile, *_options(channel, kind, "profile", *omit)]


def _estimator(estimator: Any) -> list[str]:
    if not (kind := _ours(estimator, ESTIMATORS.classes())):
        return ["known channel" if estimator is None else "custom estimator"]
    return [f"{_NAMES.get(kind.__name__, kind.__name__)} estimate", *_options(estimator, kind)]


def _ours(part: Any, classes: list[type]) -> type | None:
    """The one of `classes` that `part` describes."""
    return next((cls for cls in classes if cls.__name__ == kind_of(part)), None)


def _options(part: Fields, cls: type, *omit: str) -> list[str]:
    """The options that are not at their defaults."""
    texts = []
    for field in option_fields(cls):
        name, value = field.name, part.get(field.name, field.default)
        if name in omit or value == field.default:
            continue
        shown = (
            "custom" if isinstance(value, dict) else f"{value:g}" if type(value) is float else value
        )
        texts.append(
            _OPTIONS[name](value) if name in _OPTIONS else f"{name.replace('_', ' ')} = {shown}"
        )
    return texts
