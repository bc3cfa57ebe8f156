"""Descriptions of configurations as JSON values, and whether two are the same.

They say all about our own parts. For a user's, `program` adds a digest of their traced code, which
shows a change however rarely it acts.
"""

import dataclasses
import functools
import hashlib
import inspect
import json
import platform
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ldpc.runtime.arrays import is_array, on_host
from ldpc.runtime.backend import active_backend
from mpmht_jax.core.flax_modules import is_linen
from mpmht_jax.core.own_parts import is_own, parameters

_LIBRARIES = frozenset({"mpmht_jax", "ldpc", "jax", "jaxlib", "flax", "optax", "numpy", "builtins"})
_IDLE_FIELDS = ("backend", "name", "training", "chosen_rnti")  # They change no result.
_MAX_DEPTH = 16


def describe(value: Any, depth: int = 0) -> Any:
    """Reduce a component to JSON values.

    For our own parts these say all. For a user's they hold its settings and a digest of its arrays,
    and its traced program shows the rest.
    """
    inner = functools.partial(describe, depth=depth + 1)
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float | np.integer | np.floating):
        return np.asarray(value).item() if np.isfinite(value) else str(value)
    if isinstance(value, np.ndarray | jax.Array):
        return _array(value)
    if depth > _MAX_DEPTH or inspect.ismodule(value) or inspect.isclass(value):
        return getattr(value, "__name__", type(value).__name__)
    if isinstance(value, Mapping):
        return {str(key): inner(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [inner(item) for item in value]
    if hasattr(value, "fingerprint"):
        name = {"name": value.name} if _is_standard_code(value) else {}
        return {**name, "fingerprint": value.fingerprint}
    if isinstance(value, functools.partial):
        return inner([value.func, value.args, value.keywords])
    if inspect.ismethod(value):
        return inner([value.__func__, value.__self__])
    if inspect.isfunction(function := inspect.unwrap(value)):
        return {"function": function.__name__, "own": True, "uses": inner(_named_numbers(function))}
    own = {"own": True} if _is_users(type(value)) else {}
    return {"type": type(value).__name__, **own, **inner(_settings(value)), **_leaves(value)}


def _settings(value: Any) -> dict[str, Any]:
    """The attributes that its constructor takes. The others may be caches or counters."""
    if dataclasses.is_dataclass(value):
        ours = not _is_users(type(value))
        idle = _IDLE_FIELDS if ours else ("parent", "name") * is_linen(value)
        fields = (f.name for f in dataclasses.fields(value) if f.init)
        return {name: getattr(value, name) for name in fields if name not in idle}
    state = getattr(value, "__dict__", None) or {"value": repr(value).split(" at 0x")[0]}
    if _is_users(type(value)):
        return {name: x for name, x in state.items() if name in parameters(type(value))}
    return state


def _named_numbers(function: Any) -> dict[str, Any]:
    """Those that a function reads from outside, as a record. Some may be mere counters."""
    try:
        found = inspect.getclosurevars(function)
    except ValueError:  # It names a variable that has no value yet.
        return {}
    named = {**found.globals, **found.nonlocals}
    return {name: x for name, x in named.items() if isinstance(x, int | float | np.floating)}


def environment() -> dict[str, Any]:
    """The versions, devices and back end in use."""
    return {
        "backend": active_backend(),
        "devices": f"{jax.device_count()} x {jax.devices()[0].device_kind}",
        **_versions(),
    }


def versions_file(folder: Path) -> dict[Path, bytes]:
    """What to write beside results that do not record the versions themselves."""
    return {folder / "versions.json": (json.dumps(_versions()) + "\n").encode()}


def _versions() -> dict[str, str]:
    packages = ("mpmht-jax", "jax", "jaxlib", "flax", "optax", "numpy", "scipy")
    return {"python": platform.python_version(), **{name: _version(name) for name in packages}}


@functools.cache
def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _is_standard_code(value: Any) -> bool:
    # Other names come from file names, and moving a file must not orphan a run.
    return str(getattr(value, "name", "")).startswith(("nr:", "wifi:"))


def _array(value: np.ndarray | jax.Array) -> Any:
    array = on_host(value)
    if array.size == 1 and array.dtype.kind in "biuf":
        return describe(array.item())
    return f"{array.dtype}{list(array.shape)} {_digest(array.tobytes())}"


def _leaves(value: Any) -> dict[str, str]:
    """A digest of the numbers in a user's pytree, whatever its library keeps beside them."""
    if not is_own(value) or jax.tree_util.all_leaves([value]):
        return {}
    leaves = [x for x in jax.tree.leaves(value) if is_array(x) or isinstance(x, int | float | str)]
    return {"leaves": _digest(repr(describe(leaves)).encode())}


def _is_users(thing: Any) -> bool:
    return str(thing.__module__).split(".")[0] not in _LIBRARIES


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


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
            if key != "uses" or "function" not in stored:  # The program shows what acts of it.
                place = f"{path}.{key}".lstrip(".")
                yield from differences(stored.get(key), wanted.get(key), place)
    elif isinstance(stored, list) and isinstance(wanted, list):
        if len(stored) != len(wanted):
            yield f"{path} has {len(stored)} entries there and {len(wanted)} here"
            return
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
