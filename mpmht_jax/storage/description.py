"""JSON descriptions of configurations, by which stored work is matched to a new request."""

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

import flax.linen as nn
import jax
import numpy as np

from ldpc.runtime.arrays import is_array, on_host
from ldpc.runtime.backend import active_backend
from mpmht_jax.names.syntax import option_fields
from mpmht_jax.parts.own import is_own

# The source of these may change between releases without changing what a component means.
_LIBRARIES = frozenset({"mpmht_jax", "ldpc", "jax", "jaxlib", "flax", "optax", "numpy", "builtins"})
_MAX_DEPTH = 16


def describe(value: Any, depth: int = 0) -> Any:
    """Reduce a component to JSON values.

    For our own parts these say all. For a user's they hold its fields and a digest of its arrays,
    and as a hint its source and the data that it names; the probes of `identity` see the rest.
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
        return {"function": function.__name__, **_source(function), **inner(_inputs(function))}
    if dataclasses.is_dataclass(value):
        neutral = not _is_users(type(value)) or isinstance(value, nn.Module)
        fields = option_fields(value) if neutral else dataclasses.fields(value)
        state = {field.name: getattr(value, field.name) for field in fields if field.init}
    else:
        state = getattr(value, "__dict__", None) or {"value": repr(value).split(" at 0x")[0]}
    return {"type": type(value).__name__, **_source(type(value)), **inner(state), **_leaves(value)}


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


def _inputs(function: Any) -> dict[str, Any]:
    try:
        found = inspect.getclosurevars(function)
    except ValueError:  # it names a variable that has no value yet
        return {}
    data = int | float | complex | str | tuple | list | dict | np.ndarray | np.generic | jax.Array
    names = {
        name: value
        for name, value in found.globals.items()
        if _is_users(function) and (isinstance(value, data) or dataclasses.is_dataclass(value))
    }
    defaults = [function.__defaults__, function.__kwdefaults__]
    return {"uses": {**names, **found.nonlocals}, "defaults": defaults}


def _source(thing: Any) -> dict[str, str]:
    if not _is_users(thing):
        return {}
    try:
        text = inspect.getsource(thing)
    except (OSError, TypeError):  # typed at a prompt
        code = getattr(thing, "__code__", None)
        constants = [c for c in code.co_consts if not inspect.iscode(c)] if code else []
        text = repr((code.co_code, code.co_names, constants)) if code else ""
    return {"source": _digest(text.encode())}


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
