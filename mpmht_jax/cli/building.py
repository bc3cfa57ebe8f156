"""From the text of flags to links and receivers. Each function removes the flags that it uses."""

import itertools
import os
import re
import shlex
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

import ldpc
from ldpc.runtime.checks import match_choice, user_path
from ldpc.runtime.spelling import spelt_name
from mpmht_jax.cli.checking import comes_later
from mpmht_jax.execution.hosts import from_leader
from mpmht_jax.link.codes import Uncoded
from mpmht_jax.link.impairments import ImperfectCSI, Interference
from mpmht_jax.link.link import Link
from mpmht_jax.link.receiver import Decoder, Receiver, takes_prior
from mpmht_jax.link.user import User
from mpmht_jax.names.syntax import parse_options
from mpmht_jax.names.table import (
    CHANNELS,
    DEFAULT_PRESET,
    PRESETS,
    parse_channel,
    parse_detector,
    parse_modulation,
)
from mpmht_jax.scaling.base import BitContext, MissingRankError
from mpmht_jax.scaling.notation import standard_text
from mpmht_jax.scaling.trained import read_scaling

Flags = dict[str, Any]

_USER_KEYS = ("streams", "modulation", "code", "mcs")
_DECODER_KEYS = ("iterations", "rule", "schedule", "factor", "offset", "fixed_point")
_NUMBERS = {"streams": int, "passes": int, "iterations": int}
_NUMBERS |= dict.fromkeys(("factor", "offset", "power_db"), float)  # type: ignore[arg-type]


@dataclass
class _MatrixFile:
    """The options of `ldpc.read_code`, in the order in which bare values fill them."""

    variable: str | None = None
    lifting: int | None = None
    transposed: bool | None = None


def take(flags: Flags, *names: str) -> Flags:
    """Remove `names` from `flags`, and return those that were given."""
    return {name: value for name in names if (value := flags.pop(name, None)) is not None}


def build_link(flags: Flags) -> Link:
    """The preset, changed by the other link flags."""
    name, shared = flags.pop("link"), take(flags, *_USER_KEYS)
    base = Link.preset(match_choice("link", name or DEFAULT_PRESET, PRESETS)).users[0]
    options = take(flags, "rx", "coherence")
    if text := flags.pop("channel"):
        options["channel"] = parse_channel(text)
    for flag, cls in (("csi", ImperfectCSI), ("interference", Interference)):
        if text := flags.pop(flag):
            options[flag] = cls(**parse_options(cls, f"--{flag}", text.split(":"), {}))
    if texts := flags.pop("user"):
        if "streams" in shared:
            raise ValueError("--streams cannot go with --user; give each user its streams=")
        users = [
            _user(base, 1, shared, _pairs("--user", text, (*_USER_KEYS, "power_db")))
            for text in texts
        ]
    else:
        plain_awgn = name is None and CHANNELS.format(options.get("channel")) == "awgn"
        users = [_user(base, 1 if plain_awgn else len(base.stream_bits), shared)]
    return Link(users=users, **options)


def build_decoder(flags: Flags) -> Decoder:
    """The decoder of the decoder flags."""
    fields = take(flags, *_DECODER_KEYS)
    for key, choices in (("rule", ldpc.RULES), ("schedule", ldpc.SCHEDULES)):
        if key in fields:
            fields[key] = match_choice(key, fields[key], choices)
    if "fixed_point" in fields:
        parts = fields["fixed_point"].split(":")
        numbers = parse_options(ldpc.FixedPoint, "fixed-point", parts, {})
        fields["fixed_point"] = ldpc.FixedPoint(**numbers)
    return Decoder(**fields)


def build_scaling(text: str, untrained: bool = False) -> Any:
    """What `--scaling` names. Any scaling stands in for a file that a study has yet to train."""
    text = os.path.expanduser(text.strip())
    if comes_later(text):
        text = "constant:1"
    elif not (text.lower().endswith(".json") or from_leader(lambda: os.path.isfile(text))):
        text = standard_text(text)
    return read_scaling(text, untrained)


def build_receivers(flags: Flags, link: Link) -> list[Receiver]:
    """Those of `--receiver`, or else every combination of the three lists.

    In a combination, a detector that has no ranks stays unscaled and one that takes no priors
    runs once, provided that some other detector does have them.
    """
    lists = {key: flags.pop(key).split(",") for key in ("detector", "scaling", "passes")}
    if texts := flags.pop("receiver"):
        if many := [key for key, values in lists.items() if len(values) > 1]:
            raise ValueError(
                f"a list in --{many[0]} cannot go with --receiver; use one or the other"
            )
        shared = {key: _typed(key, values[0]) for key, values in lists.items()}
        shared |= take(flags, *_DECODER_KEYS)
        keys = (*lists, *_DECODER_KEYS, "name")
        return [_receiver(link, shared | _pairs("--receiver", text, keys)) for text in texts]

    detectors = [parse_detector(text, link.bits_per_symbol) for text in lists["detector"]]
    scalings = [build_scaling(text) for text in dict.fromkeys(lists["scaling"])]
    passes = [_typed("passes", text) for text in lists["passes"]]
    iterative = [d for d in detectors if takes_prior(d)] or detectors
    fitting = {s: [d for d in detectors if _can_scale(link, d, s)] or detectors for s in scalings}
    combinations = dict.fromkeys(
        (d, s if d in fitting[s] else None, p if d in iterative else 1)
        for d, s, p in itertools.product(detectors, scalings, passes)
    )
    decoder = build_decoder(flags)
    return [Receiver(d, s, decoder=decoder, passes=p) for d, s, p in combinations]


def parse_code(text: str) -> ldpc.Code | Uncoded:
    """`nr:K:N[:option=value...]`, `wifi:N:RATE`, `uncoded:N` or `FILE[:option=value...]`."""
    if os.path.isfile(user_path(text)):
        return ldpc.read_code(text)
    kind, *parts = text.split(":")
    kind = spelt_name(kind, ("nr", "wifi", "uncoded")) or kind
    if kind == "nr" and len(parts) >= 2:
        keys = ("rv", "bits_per_symbol", "base_graph", "buffer")
        options = {k: _whole(k, v) for k, v in _pairs("nr", " ".join(parts[2:]), keys).items()}
        return ldpc.nr_code(_whole("K", parts[0]), _whole("N", parts[1]), **options)
    if kind == "wifi" and len(parts) == 2:
        return ldpc.wifi_code(_whole("N", parts[0]), parts[1])
    if kind == "uncoded" and len(parts) == 1:
        return Uncoded(_whole("N", parts[0]))
    path, *parts = re.split(r":(?![\\/])", text)  # but not after a Windows drive
    if os.path.isfile(user_path(path)):
        return ldpc.read_code(path, **parse_options(_MatrixFile, path, parts, {}))
    raise ValueError(
        f"code {text!r} is neither a file nor nr:K:N (nr:1152:2304), wifi:N:RATE (wifi:648:5/6) "
        "or uncoded:N"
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
            # `nr_code` has warned unless it is a retransmission, but a link sends no other.
            if code.k > code.n and not re.fullmatch(r"nr:\d+:\d+", code.name):
                warnings.warn(
                    f"code {layer['code']} has k={code.k}, which exceeds n={code.n}, so it cannot "
                    "be decoded",
                    stacklevel=2,
                )
        if "modulation" in layer:
            fields["bits_per_symbol"] = sizes = parse_modulation(layer["modulation"])
            fields["streams"] = len(sizes) if isinstance(sizes, tuple) else fields["streams"]
        fields |= {key: layer[key] for key in ("streams", "power_db") if key in layer}
    return User(**fields)


def _mcs(text: str, usual_length: int) -> tuple[int, ldpc.Code]:
    parts = text.split(":")
    if len(parts) not in (2, 3):
        raise ValueError(f"mcs {text!r} is not TABLE:INDEX or TABLE:INDEX:N; write, say, 1:17")
    table, index, *length = (_whole("each part of mcs", part) for part in parts)
    entry = ldpc.mcs(table, index)
    n = length[0] if length else usual_length - usual_length % entry.bits_per_symbol
    return entry.bits_per_symbol, entry.code(n)


def _receiver(link: Link, fields: Flags) -> Receiver:
    return Receiver(
        parse_detector(fields.pop("detector"), link.bits_per_symbol),
        build_scaling(fields.pop("scaling")),
        decoder=build_decoder(fields),
        **fields,
    )


def _can_scale(link: Link, detector: Any, scaling: Any) -> bool:
    def scaled() -> None:
        h = jnp.ones((1, link.rx, link.streams), complex)
        found, zero = detector(h[..., 0], h, 1.0), jnp.zeros(1)
        Receiver(detector, scaling).scale(found.llr, found.alpha, BitContext(None, zero, zero))

    try:
        if scaling is not None:
            jax.eval_shape(scaled)
    except MissingRankError:
        return False
    return True


def _pairs(flag: str, text: str, keys: Iterable[str]) -> Flags:
    """Read `key=value key='two words'`."""
    words = shlex.shlex(text, posix=True)
    words.whitespace_split, words.escape, words.commenters = True, "", ""  # keep Windows paths
    pairs: Flags = {}
    for word in words:
        key, equals, value = word.partition("=")
        if not equals:
            raise ValueError(
                f"{flag} takes key=value, not {word!r}; its keys are {', '.join(keys)}"
            )
        key = match_choice(f"{flag} key", key, keys)
        if key in pairs:
            warnings.warn(
                f"{flag} repeats {key}, which keeps {value} and drops {pairs[key]}; give it once",
                stacklevel=2,
            )
        pairs[key] = _typed(key, value)
    return pairs


def _typed(key: str, text: str) -> Any:
    kind = _NUMBERS.get(key, str)
    try:
        return _whole(key, text) if kind is int else kind(text)
    except ValueError:
        wanted = "a whole number" if kind is int else "a number"
        raise ValueError(f"{key}={text!r} is not allowed; use {wanted}") from None


def _whole(name: str, text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise ValueError(f"{name} must be a whole number, not {text!r}") from None
