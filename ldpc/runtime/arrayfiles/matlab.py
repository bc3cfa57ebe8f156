"""Reach an array in a .mat file by a MATLAB expression, such as `c{1}.user(3).H`."""

import math
import re
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from ldpc.runtime.arrayfiles.variables import Wanted

NUMERIC = ("double", "single", *(f"{u}int{bits}" for bits in (8, 16, 32, 64) for u in ("", "u")))
_MATRICES = ("logical", "sparse")
_STEP = re.compile(r"\{(?P<cell>[\d, ]+)\}|(?:\((?P<struct>[\d, ]+)\))?\.(?P<field>\w+)")


class Value(Protocol):
    """A variable or a part of one, whose data have not been read yet."""

    kind: str
    shape: tuple[int, ...]

    def fields(self) -> list[str]:
        """The names in a struct."""

    def part(self, index: int, field: str | None) -> "Value":
        """An entry of a cell, or a field of an entry of a struct, counted down the columns."""

    def read(self) -> Any:
        """The numbers, with their axes as MATLAB shows them."""


def read_value(variables: Mapping[str, Value], wanted: Wanted) -> Any:
    """Read the array that `wanted` names."""
    head, rest = re.split(r"(?=[.({]|$)", wanted.name or "", maxsplit=1)
    if wanted.name in variables:  # Other programs than MATLAB may put a dot in a name.
        head, rest = str(wanted.name), ""
    elif wanted.name is None:  # Text and objects beside an array are no rivals to it.
        kinds = (*NUMERIC, *_MATRICES, "struct", "cell")
        variables = {n: v for n, v in variables.items() if v.kind in kinds} or variables
    shapes = {name: value.shape for name, value in variables.items()}
    path = wanted._replace(name=wanted.name and head, alone=True).choose(shapes)
    wanted.check_whole(path, [name for name in shapes if shapes[name] == shapes[path]])
    value = variables[path]
    while rest:
        step = _STEP.match(rest)
        if step is None or value.kind != ("cell" if step["cell"] else "struct"):
            raise ValueError(f"{rest!r} cannot follow {_describe(path, value)}")
        if step["field"] and step["field"] not in value.fields():
            raise ValueError(f"there is no field {step['field']!r} in {_describe(path, value)}")
        if step["field"]:
            wanted.check_whole(step["field"], value.fields())
        value = value.part(_index(step["cell"] or step["struct"], path, value), step["field"])
        path, rest = path + step[0], rest[step.end() :]
    if value.kind not in NUMERIC + _MATRICES * wanted.matrix:
        raise ValueError(f"no numeric array is named by {_describe(path, value)}")
    wanted.check_size(0 if value.kind == "sparse" else math.prod(value.shape))
    return value.read()


def _index(text: str | None, path: str, value: Value) -> int:
    """The place from 0 that subscripts from 1 name. A lone struct needs none."""
    size = math.prod(value.shape)
    subscripts = [int(word) - 1 for word in re.findall(r"\d+", text or "1" * (size == 1))]
    # As in MATLAB, the last subscript runs over all the axes that are left.
    shape = (*value.shape, *[1] * len(subscripts))
    last = len(subscripts) - 1
    shape = (*shape[:last], math.prod(shape[last:]))
    if not subscripts or not all(0 <= i < n for i, n in zip(subscripts, shape, strict=True)):
        fault = f"{text} is no index" if text else "an index is needed"
        raise ValueError(f"{fault}, counting from 1, for {_describe(path, value)}")
    return int(np.ravel_multi_index(subscripts, shape, order="F"))


def _describe(path: str, value: Value) -> str:
    """What `path` is, and how to go on from it."""
    size, fix = math.prod(value.shape), "save the numbers as a full numeric array"
    if value.kind == "cell" and size:
        fix = f"name one of {path}{{1}} to {path}{{{size}}}"
    elif value.kind == "struct" and size and (fields := value.fields()):
        fix = "name one of " + ", ".join(f"{path}{'(1)' * (size > 1)}.{f}" for f in fields[:20])
    elif value.kind in NUMERIC:
        fix = "name the whole array"
    shape = f" and shape {value.shape}" if value.shape else ""
    return f"{path!r}, which has the MATLAB class {value.kind}{shape}; {fix}"
