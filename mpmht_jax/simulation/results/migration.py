"""Every old form of a stored file, turned into the present one as the file is read.

Releases 0.1 to 0.3 all wrote format version 1, each with more fields than the one before.
"""

import math
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mpmht_jax.core.description import describe, kind_of, without_idle_settings
from mpmht_jax.core.documents import open_document
from mpmht_jax.core.options import split_words
from mpmht_jax.core.ranges import with_ranges_listed
from mpmht_jax.receiver.scalings.networks import ListScaling, NetworkScaling
from mpmht_jax.receiver.scalings.table import TableScaling

RUN, TRAINED, CHECKPOINT, COMMANDS = "mpmht-run", "mpmht-parts", "mpmht-checkpoint", "rerun"
_SCALING = "mpmht-scaling"

# What a description meant by leaving a field out, unless that is None.
_IMPLIED: dict[str | None, dict[str, Any]] = {
    "User": {"counted": True},
    "Slot": {"first_prb": 0, "first_symbol": 0, "cdm_groups": 2}
    | {"direction": "uplink", "precoding": "random"},
}
_FORMATS = {"fixed-min-sum": (0.25, 6, 7, 8), "fixed-min-star": (0.17, 7, 7, 8)}
_WITH_ARRAYS: dict[Any, Any] = {x.__name__: x for x in (NetworkScaling, ListScaling, TableScaling)}
_OWN_MARKS = {"own", "source", "function", "leaves"}
_NO_PROGRAM = {"steps": "not recorded", "constants": [math.nan]}  # which equals no other
_OVERRIDDEN = re.compile(r"(?i):([\w-]+)=\d+(?=(?::[\w=-]+)*:\1=)")  # a code's option, given again

Json = dict[str, Any]


@contextmanager
def open_stored(path: Path, kind: str) -> Iterator[Json]:
    """`open_document`, for a file of any release."""
    with open_document(path, kind, *[_SCALING] * (kind == TRAINED)) as document:
        yield migrate(document["format"], document["format_version"], document)


def migrate(kind: str, version: int, body: Json) -> Json:
    """The `body` of a file of this `kind` and format `version`, as this release would write it."""
    if version > 1:
        return body
    if kind == COMMANDS:
        return body | {"run": [_command(run) for run in body["run"]]}
    if kind == RUN:
        return _run(body)
    if kind == CHECKPOINT:
        learners = list(map(_learner, body["learners"]))
        return body | {"configs": list(map(_training, body["configs"])), "learners": learners}
    return _trained(body)


def _run(body: Json) -> Json:
    config, labels = body["config"], body["labels"]
    link = config["link"]
    if "probes" not in config and link["channel"] == {"type": "AWGN"} and link["rx"] > 1:
        # Release 0.1 charged each stream with the bits of all.
        shift = 0 if labels.get("corrected") else 10 * math.log10(link["rx"])
        labels = labels | {"ebn0_offset_db": labels["ebn0_offset_db"] + shift}
    config = _setup(config)
    config["receivers"] = list(map(_receiver, config["receivers"]))
    segments = [{"failed_frames": _fewest_failed(x)} | x for x in body["segments"]]
    return body | {"config": config, "labels": labels, "segments": segments}


def _fewest_failed(segment: Json) -> list[int]:
    """A lower bound on the frames with errors: errors² / squares, or those of any one user."""
    errors = np.array(segment["block_errors"], object)
    squares = np.maximum(np.array(segment["block_products"], object).diagonal(), 1)
    return np.maximum(errors.max(1), -(-(errors.sum(1) ** 2) // squares)).tolist()


def _trained(body: Json) -> Json:
    config, history = body["config"], body["history"]
    scaling = {"type": "TableScaling"} if "distillation" in config else config.get("scaling")
    weights = body["weights"] if "weights" in body else _flat({"scaling": body["params"]})
    weights = {_new_name(name, scaling): x for name, x in weights.items()}
    weights = {name: _mirrored(name, x, scaling) for name, x in weights.items()}
    return body | {"weights": weights, "config": _training(config), "history": _history(history)}


def _learner(entry: Json) -> Json:
    leaves = entry["leaves"] if "leaves" in entry else list(_flat(entry["arrays"]).values())
    return {"leaves": leaves, "history": _history(entry["history"])}


def _history(history: Json) -> Json:
    records = [{"bler": x["block_errors"] / x["blocks"]} | x for x in history["validation"]]
    return history | {"validation": records}


def _training(config: Json) -> Json:
    names = [_new_name(name, config["scaling"]) for name in config.get("learn", ())]
    more = [_receiver(_setup(x)) for x in config.get("more_links", ())]
    config = _receiver(_setup(config)) | ({"learn": names} if names else {})
    return config | ({"more_links": more} if more else {})


def _setup(config: Json) -> Json:
    """A configuration with the present fields, apart from the scalings' weights."""
    new = _part({key: x for key, x in config.items() if key != "probes"})
    # Its digest covered our code too, so it matches only one of its own release.
    programs = list(config.get("probes", {}).get("programs", {}).values()) or [_NO_PROGRAM]
    own = {"program": programs[0]} if re.search("'own': True", repr(new)) else {}
    return new | own | {"link": without_idle_settings(new["link"])}


def _part(part: Any) -> Any:
    if not isinstance(part, dict):
        return list(map(_part, part)) if isinstance(part, list) else part
    if _OWN_MARKS & part.keys():
        return {key: x for key, x in part.items() if key != "source"} | {"own": True}
    if kind_of(part) == "Decoder" and part["rule"] in _FORMATS and not part.get("fixed_point"):
        fields = ("step", "input_bits", "message_bits", "posterior_bits")
        numbers = dict(zip(fields, _FORMATS[part["rule"]], strict=True))
        return part | {"fixed_point": {"type": "FixedPoint", **numbers}}
    return _IMPLIED.get(kind_of(part), {}) | {key: _part(x) for key, x in part.items()}


def _receiver(fields: Json) -> Json:
    """The fields of a receiver, with the `weights` of its scaling in that scaling."""
    scaling = _with_weights(fields["scaling"], (fields.get("weights") or {}).get("params"))
    rest = {key: x for key, x in fields.items() if key != "weights"}
    return {"keep_messages": False} | rest | {"scaling": scaling}


def _with_weights(scaling: Any, params: Any) -> Any:
    if (kind := kind_of(scaling)) == "ChainScaling":
        stages = enumerate(scaling["stages"])
        own = [_with_weights(x, (params or {}).get(f"stages_{i}")) for i, x in stages]
        return scaling | {"stages": own}
    if kind in _WITH_ARRAYS:
        initial = describe(_WITH_ARRAYS[kind](**{k: x for k, x in scaling.items() if k != "type"}))
        return initial | ({"weights": params} if params and "weights" in initial else params or {})
    if kind is None:
        return scaling
    return scaling | {name: _mirrored(name, x, scaling) for name, x in (params or {}).items()}


def _flat(tree: Json, path: str = "") -> Json:
    """The arrays in nested dictionaries, by dotted names."""
    found: Json = {}
    for key, x in tree.items():
        nested = isinstance(x, dict) and "base64" not in x
        found |= _flat(x, f"{path}{key}.") if nested else {path + key: x}
    return found


def _new_name(name: str, scaling: Any) -> str:
    """Every scaling but an NNX one had the variables of a linen module."""
    if not (found := re.fullmatch(r"scaling\.(params|batch_stats)\.(.*)", name)):
        return name
    collection, rest = found.groups()
    path = "scaling."
    while kind_of(_part(scaling)) == "ChainScaling":
        stage, _, rest = rest.removeprefix("stages_").partition(".")
        scaling, path = scaling["stages"][int(stage)], f"{path}stages.{stage}."
    kind = kind_of(_part(scaling))
    inner = "weights." * (kind in ("NetworkScaling", "ListScaling"))
    return path + (inner if kind else f"variables.{collection}.") + rest


def _mirrored(name: str, value: Any, scaling: Any) -> Any:
    """The number of one of our rules was stored unbounded, and mirrored into its range."""
    rule = re.fullmatch(r"(scaling\.(stages\.\d+\.)*)?(beta|gamma|factor|limit|exponent)", name)
    if not (rule and kind_of(_part(scaling))):
        return value
    return abs(math.remainder(value, 2)) if rule[3] == "beta" else abs(value)


def _command(run: Json) -> Json:
    """Recorded flags. A range was always `start:stop:step`, and a key's last value counted."""

    def last_values(text: str) -> str:
        words = split_words(text)
        last = {word.partition("=")[0].lower().replace("_", "-"): word for word in words}
        return _OVERRIDDEN.sub("", text if len(last) == len(words) else shlex.join(last.values()))

    run = with_ranges_listed(run)
    for key in run.keys() & {"user", "receiver"}:
        run[key] = list(map(last_values, run[key]))
    return run | ({"code": _OVERRIDDEN.sub("", run["code"])} if "code" in run else {})
