"""`mpmht --import`: the one place where the user's code is loaded."""

import importlib.machinery
import importlib.util
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from mpmht_jax.core.catalogues import CATALOGUES

_ENTRIES = "mpmht.imports"  # in the context: each imported file's name, and what it registered


def import_files(ctx: click.Context, paths: Sequence[Path]) -> None:
    """Run each Python file as a module."""
    for path in dict.fromkeys(paths):
        before = _registered()
        _run(path)
        new = [entry for entry in _registered() if entry not in before]
        ctx.meta.setdefault(_ENTRIES, {}).setdefault(path.name, []).extend(new)


def imported() -> list[str]:
    """The names of the files that this command was given."""
    return list(click.get_current_context().meta.get(_ENTRIES, {}))


def in_use() -> list[str]:
    """Those of them from which a part has been built."""
    files = click.get_current_context().meta.get(_ENTRIES, {})
    return [name for name, entries in files.items() if any(entry.built for entry in entries)]


def _registered() -> list[Any]:
    return [entry for catalogue in CATALOGUES.values() for entry in catalogue.own.values()]


def _run(path: Path) -> None:
    if not path.is_file():
        raise FileNotFoundError(f"--import {path} is no file; give one that calls mj.register")
    file = str(path.resolve())
    # Its neighbours can be imported, and hide no installed package.
    if str(Path(file).parent) not in sys.path:
        sys.path.append(str(Path(file).parent))
    name = path.stem.replace(".", "_")
    known = name not in sys.modules and importlib.util.find_spec(name)
    name = name if known and known.origin == file else f"imported_{name}"
    loader = importlib.machinery.SourceFileLoader(name, file)
    spec = importlib.util.spec_from_file_location(name, file, loader=loader)
    assert spec is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    try:
        loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise ValueError(f"--import {path} failed{_place(error, file)}: {_told(error)}") from error


def own_failure(ctx: click.Context, error: Exception) -> str | None:
    """A message for `error`, if it arose in an imported file."""
    for path in ctx.params["imports"]:
        if place := _place(error, str(path.resolve())):
            return f"{path} failed{place}: {_told(error)}"
    return None


def _place(error: BaseException, file: str) -> str:
    lines = [x.lineno for x in traceback.extract_tb(error.__traceback__) if x.filename == file]
    return f" at line {lines[-1]}" if lines else ""


def _told(error: BaseException) -> str:
    text = str(error).split("\n--------------------")[0]
    return f"{type(error).__name__}: {text}. `mpmht --traceback` shows more"
