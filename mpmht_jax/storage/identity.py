"""Whether two configurations are of the same link and receivers.

Descriptions say all about our own parts. For a user's, `program` adds a digest of their traced
code, which shows a change however rarely it acts. A run's frames are also replayed.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np


def without_idle_settings(link: dict[str, Any]) -> dict[str, Any]:
    """The description of a link, with one value for each setting that its slot never reads."""

    def settled(part: Any) -> Any:
        if not isinstance(part, dict):
            return list(map(settled, part)) if isinstance(part, list) else part
        if kind_of(part) in ("TDL", "Kronecker"):
            return part | {"direction": link["slot"]["direction"]}
        if kind_of(part) == "Transport" and link["harq"] == 1:
            return part | {"buffer": None}  # A first transmission ends before the limit does.
        return {name: settled(value) for name, value in part.items()}

    return settled(link) if "slot" in link else link


def kind_of(part: Any) -> str | None:
    """The class of the part that `part` describes, if it is one of ours."""
    return part.get("type") if isinstance(part, dict) and not part.get("own") else None


def require_same(stored: Any, wanted: Any, subject: str, fix: str) -> None:
    """Raise a ValueError that lists the first differences of two configurations, if any."""
    old, new = (dict(config) for config in (stored, wanted))
    programs = old.pop("program", None), new.pop("program", None)
    if found := list(differences(old, new)):
        raise ValueError(f"{subject}: {'; '.join(found[:6])}. {fix}")
    if not _same_program(*programs):
        raise ValueError(
            f"{subject}: your own code computes something else, or another release of JAX or of "
            f"mpmht-jax traced it. {fix}"
        )


def differences(stored: Any, wanted: Any, path: str = "") -> Iterator[str]:
    """Name each place where two descriptions differ."""
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for label in ("type", "name"):
            if stored.get(label) != wanted.get(label):
                yield f"{path} is {stored.get(label)} there and {wanted.get(label)} here"
                return
        for key in {**stored, **wanted}:
            yield from differences(stored.get(key), wanted.get(key), f"{path}.{key}".lstrip("."))
    elif isinstance(stored, list) and isinstance(wanted, list) and len(stored) == len(wanted):
        for index, pair in enumerate(zip(stored, wanted, strict=True)):
            yield from differences(*pair, f"{path}[{index}]")
    elif stored != wanted:
        yield f"{path} is {stored!s:.100} there and {wanted!s:.100} here"


def _same_program(old: Any, new: Any) -> bool:
    """Each is an outline, None or a list of those. Another processor may round a constant."""
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_same_program, old, new))
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return old is new is None
    alike = old["steps"] == new["steps"] and len(old["constants"]) == len(new["constants"])
    return alike and np.allclose(old["constants"], new["constants"], rtol=1e-5, atol=1e-12)
