"""From the text of flags to links. Each function removes the flags that it uses."""

import dataclasses
import os
import re
from typing import Any

import ldpc
from ldpc.runtime.checks import check_integer, match_choice, user_path
from mpmht_jax.cli.parsing import Flags, take
from mpmht_jax.core.catalogues import (
    CHANNELS,
    DEFAULT_PRESET,
    PRESETS,
    parse_channel,
    parse_estimator,
    parse_modulation,
)
from mpmht_jax.core.names import NAMES
from mpmht_jax.core.options import parse_options, read_options, read_value, split_words
from mpmht_jax.detectors.driver.inputs import MAX_STREAMS
from mpmht_jax.link.codes import Uncoded
from mpmht_jax.link.impairments import ImperfectCSI, Interference
from mpmht_jax.link.link import Link
from mpmht_jax.link.reference_channels import REFERENCE_CHANNELS
from mpmht_jax.link.slot.slot import Slot
from mpmht_jax.link.slot.slot_link import SlotLink
from mpmht_jax.link.turbo.code import Turbo
from mpmht_jax.link.user import User

_USER_KEYS = ("streams", "modulation", "code", "mcs", "evm")
_OWN_KEYS = ("power_db", "channel", "counted")
_SLOT_KEYS = ("rnti", "data_id")
_USER_KINDS = dict.fromkeys(("streams", *_SLOT_KEYS, "copies"), "int")
_USER_KINDS |= {"evm": "float", "power_db": "float", "counted": "bool"}
_CODES = {
    "nr": (ldpc.nr_code, ("k", "n", "rv", "bits_per_symbol", "base_graph", "buffer"), 2),
    "wifi": (ldpc.wifi_code, ("n", "rate"), 2),
    "turbo": (Turbo, ("k", "n", "rv"), 1),
    "uncoded": (Uncoded, ("n",), 1),
}
"""What builds each kind of code, its options, and how many of them it needs."""
_USUAL = "G-FR1-A4-25"
_INSTEAD = {
    "coherence": "the channel varies as its doppler and delays say",
    "csi": "use --estimator",
    "code": "use --mcs",
    "modulation": "use --mcs, or a --user with counted=false and no mcs",
}


def build_link(flags: Flags) -> Link:
    """The preset, changed by the other link flags.

    Several estimators stay in `flags`, for a command that takes several receivers.
    """
    name, shared = flags.pop("link"), take(flags, *_USER_KEYS)
    name = name and match_choice("link", name, PRESETS | REFERENCE_CHANNELS, NAMES)
    options = take(flags, "rx", "coherence")
    if text := flags.pop("channel"):
        options["channel"] = parse_channel(text)
    if text := flags.pop("csi"):
        options["csi"] = ImperfectCSI(**parse_options(ImperfectCSI, "--csi", text.split(":"), {}))
    if text := flags.pop("interference"):
        options["interference"] = _interference(text)
    kinds = dict.fromkeys((*_USER_KEYS, *_OWN_KEYS), "str") | _USER_KINDS
    each = []
    for text in flags.pop("user"):
        own = read_options("--user", split_words(text), kinds, in_order=False)
        own |= {key: parse_channel(own[key]) for key in own.keys() & {"channel"}}
        copies = check_integer("copies", own.pop("copies", 1), 1, MAX_STREAMS)
        each += [own] * copies
    if each and "streams" in shared:
        raise ValueError("--streams cannot go with --user; give each user its streams=")
    of_slot = take(flags, "slot", "estimator", "harq", "tx")
    if "slot" in of_slot or name in REFERENCE_CHANNELS:
        if "," in of_slot.get("estimator", ""):
            if "receiver" not in flags:
                raise ValueError(
                    f"--estimator {of_slot['estimator']} is a list, which this command does not "
                    "take; give one, or compare them with mpmht bler"
                )
            flags["estimator"] = of_slot.pop("estimator")
        return build_slot_link(name, shared, each, options | of_slot)
    for flag, value in of_slot.items():
        raise ValueError(f"--{flag} {value} needs a slot; add, say, --slot prbs=24:scs=30")
    for pair in (f"{key}={own[key]}" for own in each for key in _SLOT_KEYS if key in own):
        raise ValueError(f"{pair} needs a slot; add, say, --slot prbs=24:scs=30")
    base = Link.preset(name or DEFAULT_PRESET).users[0]
    plain_awgn = name is None and CHANNELS.format(options.get("channel")) == "awgn"
    users = [_user(base, 1, shared, own) for own in each]
    return Link(
        users=users or [_user(base, 1 if plain_awgn else len(base.stream_bits), shared)], **options
    )


def _interference(text: str) -> Interference:
    """The channel comes last, since it has options of its own."""
    own, *channel = re.split(r"(?:^|:)channel=", text, maxsplit=1, flags=re.IGNORECASE)
    given = {"channel": parse_channel(channel[0])} if channel else {}
    parts = own.split(":") if own else []
    return Interference(**parse_options(Interference, "--interference", parts, given))


def parse_code(text: str) -> ldpc.Code | Turbo | Uncoded:
    """`nr:K:N`, `turbo:K[:N]`, `wifi:N:RATE`, `uncoded:N` or `FILE`, and any `:option=value`."""
    if os.path.isfile(user_path(text)):
        return ldpc.read_code(text)
    kind, *parts = text.split(":")
    if kind := NAMES.spelt_name(kind, _CODES) or "":
        build, keys, needed = _CODES[kind]
        kinds = {key: "str" if key == "rate" else "int" for key in keys}
        if len(parts) >= needed:
            return build(**read_options(kind, parts, kinds, keys[:needed]))  # type: ignore[operator]
    path, *parts = re.split(r":(?![\\/])", text)  # but not after a Windows drive
    if os.path.isfile(user_path(path)):
        kinds = {"variable": "str", "lifting": "int", "transposed": "bool", "numbered": "bool"}
        return ldpc.read_code(path, **read_options(path, parts, kinds))
    raise ValueError(
        f"code {text!r} is neither a file nor nr:K:N (nr:1152:2304), wifi:N:RATE (wifi:648:5/6), "
        "turbo:K:N (turbo:1152:2304) or uncoded:N"
    )


def _user(base: User, streams: int, *layers: Flags) -> User:
    """`base` with `streams` streams, changed by each of `layers` in turn."""
    fields: Flags = {"code": base.code, "bits_per_symbol": base.bits_per_symbol, "streams": streams}
    for layer in layers:
        if "mcs" in layer:
            if clash := [key for key in ("modulation", "code") if key in layer]:
                raise ValueError(f"mcs sets the {clash[0]} itself; give only one of the two")
            fields["bits_per_symbol"], fields["code"] = _mcs(layer["mcs"], base.code.n)
        if "code" in layer:
            fields["code"] = code = parse_code(layer["code"])
            if code.k > code.n:
                raise ValueError(
                    f"code {layer['code']} has k={code.k}, which exceeds n={code.n}, so it cannot "
                    "be decoded; put the information bits first, or for retransmissions use "
                    "--slot with --mcs and --harq"
                )
        if "modulation" in layer:
            fields["bits_per_symbol"] = sizes = parse_modulation(layer["modulation"])
            fields["streams"] = len(sizes) if isinstance(sizes, tuple) else fields["streams"]
        fields |= {key: layer[key] for key in ("streams", "evm", *_OWN_KEYS) if key in layer}
    return User(**fields)


def _mcs(text: str, usual_length: int) -> tuple[int, ldpc.Code]:
    parts = text.split(":")
    if len(parts) not in (2, 3):
        raise ValueError(f"mcs {text!r} is not TABLE:INDEX or TABLE:INDEX:N; write, say, 1:17")
    table, index, *length = (read_value("each part of mcs", part, "int") for part in parts)
    entry = ldpc.mcs(table, index)
    n = length[0] if length else usual_length - usual_length % entry.bits_per_symbol
    return entry.bits_per_symbol, entry.code(n)


def build_slot_link(name: str | None, shared: Flags, each: list[Flags], options: Flags) -> SlotLink:
    """The reference channel `name`, changed by the flags of all users, of `each`, and the rest."""
    if name not in (None, *REFERENCE_CHANNELS):
        raise ValueError(
            f"--link {name} has no slot; leave it out, or use a reference channel such as {_USUAL}"
        )
    for given in (options, shared, *each):
        uncoded = {"modulation"} if given.get("counted") is False and "mcs" not in given else set()
        for key in (given.keys() & _INSTEAD.keys()) - uncoded:
            raise ValueError(f"{key}={given[key]} cannot go with a slot; {_INSTEAD[key]}")
    base = REFERENCE_CHANNELS[name or _USUAL]
    usual = {"mcs": "{}:{}".format(*base.mcs), "streams": 1 if each else base.layers}
    each = [usual | shared | own for own in each or [{}]]
    streams = sum(own["streams"] for own in each)

    text = options.pop("slot", "").strip()
    fields = parse_options(Slot, "--slot", text.split(":") if text else [], {})
    fields = base.slot | fields
    single = 2 if fields.get("cdm_groups") == 1 else 4  # the ports of single DMRS symbols
    fields.setdefault("dmrs_length", 1 + (streams > single))
    slot = Slot(**fields)
    if "estimator" in options:
        options["estimator"] = parse_estimator(options["estimator"])
    options["users"] = [_slot_user(slot, **own) for own in each]
    if name:
        return SlotLink.preset(name, slot=slot, **{"rx": base.antennas(streams)} | options)
    return SlotLink(slot, **options)


def _slot_user(slot: Slot, mcs: str, streams: int, **more: Any) -> User:
    if "modulation" in more:
        for key in more.keys() & {"rnti", "data_id"}:
            raise ValueError(
                f"{key} has no effect on an uncoded user; leave it out, or give an mcs"
            )
        sizes = parse_modulation(more.pop("modulation"))
        user = User(Uncoded(1), sizes, len(sizes) if isinstance(sizes, tuple) else streams, **more)
        return dataclasses.replace(user, code=Uncoded(user.width))
    if len(parts := mcs.split(":")) != 2:
        raise ValueError(f"mcs {mcs!r} is not TABLE:INDEX; the slot sets the length, so write 1:17")
    return slot.user(
        ldpc.mcs(*(read_value("each part of mcs", x, "int") for x in parts)), streams, **more
    )
