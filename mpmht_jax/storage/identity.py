"""Whether two configurations are of the same link and receivers.

Descriptions say all about our own parts. For a user's, `probes` adds what they did:

- `values`: sketches of frames that all runs share, whatever their seeds.
- `programs`: the outline of each traced program. If its steps are the same and a constant is not,
  a value has changed, however rarely that shows.

`probes` also lists the `corrections` that have changed this link's frames.
"""

import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from mpmht_jax.storage.fingerprint import mismatches

EDITION = 2
"""Rises whenever a release corrects frames."""
_MARKS = {"own", "source", "function", "leaves"}  # Any of these marks a user's part.
_NO_SETTINGS = {"own", "source", "function", "uses", "defaults"}


def edition(config: Any) -> int:
    """0 for a configuration of release 0.1, 1 for one of release 0.2, and so on."""
    return config["probes"].get("edition", 1) if "probes" in config else 0


def migrated(config: Any) -> Any:
    """`config`, without the settings that its slot overrides or never reads, if it has one."""
    link = config.get("link")
    if not (isinstance(link, dict) and "slot" in link):
        return config
    if _type(link["channel"]) == "TDL":
        direction = link["slot"].get("direction", "uplink")
        link = link | {"channel": link["channel"] | {"direction": direction}}
    if link["harq"] == 1:  # A first transmission ends before the limited buffer does.
        link = link | {"users": [x | {"code": _unlimited(x["code"])} for x in link["users"]]}
    return config | {"link": link}


def _unlimited(code: Any) -> Any:
    if _type(code) != "Transport":
        return code
    return {key: x for key, x in code.items() if key != "buffer"}


def require_same(stored: Any, wanted: Any, subject: str, fix: str) -> None:
    """Raise a ValueError that lists the first differences of two configurations, if any."""
    found, (old, new) = changes(stored, wanted), (x.get("probes", {}) for x in (stored, wanted))
    reasons = sorted({*old.get("corrections", ())} ^ {*new.get("corrections", ())})
    corrected = reasons and edition(stored) != edition(wanted)
    if corrected and all(map(is_scrambling, found)):
        raise ValueError(
            f"{subject}: an earlier release drew its frames, and since then {'; '.join(reasons)}. "
            "It still opens and plots, but cannot be added to; start afresh in another place"
        )
    found = found or mismatches(old.get("values", {}), new.get("values", {}))
    if found := found or list(_changed_constants(*(x.get("programs", {}) for x in (old, new)))):
        raise ValueError(f"{subject}: {'; '.join(found[:6])}. {fix}")


def require_probed(config: Any, name: Any) -> None:
    """Of a user's own code, release 0.1 recorded nothing that can be compared."""
    nodes = jax.tree.leaves(config, is_leaf=is_users)
    if not edition(config) and any(map(is_users, nodes)):
        raise ValueError(
            f"release 0.1 wrote {name}, so nothing shows that your own code is as it was; start "
            "afresh in another place"
        )


def changes(stored: Any, wanted: Any) -> list[str]:
    """Name each place where the descriptions in two configurations differ."""
    return list(_differences(*(migrated(x) | {"probes": None} for x in (stored, wanted))))


def is_scrambling(change: str) -> bool:
    """Whether one of `changes` is only in the start of a user's scrambler, such as its RNTI."""
    return bool(re.search(r"transmissions\[\d+\]\[4\] is", change))


def is_users(part: Any) -> bool:
    """Whether `part` describes a user's own."""
    return isinstance(part, dict) and bool(_MARKS & part.keys())


def _type(part: Any) -> str | None:
    return part.get("type") if isinstance(part, dict) and not is_users(part) else None


def _differences(stored: Any, wanted: Any, path: str = "") -> Iterator[str]:
    if is_users(stored) and is_users(wanted):
        stored, wanted = _settings(stored, wanted), _settings(wanted, stored)
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for label in ("type", "name"):
            if stored.get(label) != wanted.get(label):
                yield f"{path} is {stored.get(label)} there and {wanted.get(label)} here"
                return
        for key in {**stored, **wanted}:
            yield from _differences(stored.get(key), wanted.get(key), f"{path}.{key}".lstrip("."))
    elif isinstance(stored, list) and isinstance(wanted, list) and len(stored) == len(wanted):
        for index, pair in enumerate(zip(stored, wanted, strict=True)):
            yield from _differences(*pair, f"{path}[{index}]")
    elif stored != wanted:
        yield f"{path} is {stored!s:.100} there and {wanted!s:.100} here"


def _settings(part: dict[str, Any], other: dict[str, Any]) -> dict[str, Any]:
    """What two releases both recorded of a user's part; of a pytree, only its numbers."""
    if "leaves" in part and "leaves" in other:
        return {"type": part["type"], "weights": part["leaves"]}
    return {key: x for key, x in part.items() if key in other and key not in _NO_SETTINGS}


def _changed_constants(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    for name in [name for name in new if name in old]:
        then, now = old[name], new[name]
        alike = then["steps"] == now["steps"] and len(then["constants"]) == len(now["constants"])
        if alike and not np.allclose(then["constants"], now["constants"], rtol=1e-5, atol=1e-12):
            yield f"a number that your own code uses in the {name} has changed"
