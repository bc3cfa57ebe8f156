"""`rerun.toml`: the study file in which a folder records the commands that wrote it."""

import itertools
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import tomli_w

from mpmht_jax.cli.imports import in_use
from mpmht_jax.cli.named_files import MOVED, with_files_moved
from mpmht_jax.cli.study_file import read_toml
from mpmht_jax.core.documents import FORMAT_VERSION, holds, write_atomically, written_along
from mpmht_jax.core.hosts import is_leader
from mpmht_jax.simulation.results.folder import RERUN

INPUTS = "inputs"
MAX_COPIED_BYTES = 2**24
_HEADING = "# `mpmht run FOLDER` repeats what wrote this folder. Flags after it extend that.\n"

Run = dict[str, Any]
"""A `[[run]]` table: `command`, and the flags."""


@contextmanager
def recording(folder: Path, run: Run) -> Iterator[None]:
    """Have `folder` record the command that is writing it."""
    if not is_leader():
        yield
        return
    with written_along(folder, lambda: _files(folder, [run | {"out": "."}], None)):
        yield


def record_study(results: str, runs: Sequence[Run], replace: bool) -> None:
    """Have the folder `results` record runs of a study, each with its `name` and `out`.

    Until a run has succeeded, it must not `replace` the record of the one that wrote its output.
    """
    folder = Path(results)
    if is_leader() and runs[0]["out"] != ".":  # The folder of a single run records that itself.
        with suppress(OSError):  # The runs say what is wrong with the folder.
            write_atomically(_files(folder, runs, results, replace))


def _files(
    folder: Path, runs: Sequence[Run], results: str | None, replace: bool = True
) -> dict[Path, bytes]:
    """The record and the copies of its inputs, as far as `folder` does not hold them yet."""
    copies: dict[Path, bytes] = {}
    old, keep = _stored(folder / RERUN), partial(_kept, folder, copies)
    kept = {_identity(run): run for run in old.get("run", [])}
    for run in (run for run in runs if replace or _identity(run) not in kept):
        flags = {key: value for key, value in run.items() if key != "quiet"}
        kept[_identity(run)] = with_files_moved(flags, keep, results)
    # Each command of a sweep runs all the values in its folder, so it needs the files of all.
    for run in kept.values():
        alike = (other for other in kept.values() if other.get("out") == run.get("out"))
        if moved := {x: None for other in alike for x in other.get(MOVED, ())}:
            run[MOVED] = list(moved)
    needs = list(dict.fromkeys([*old.get("import", []), *in_use()]))
    study = {"format-version": FORMAT_VERSION, "out": "."} | ({"import": needs} if needs else {})
    tables = [f"\n[[run]]\n{tomli_w.dumps(run)}" for run in kept.values()]
    copies[folder / RERUN] = "".join([_HEADING, tomli_w.dumps(study), *tables]).encode(
        errors="replace"
    )
    return {path: data for path, data in copies.items() if not holds(path, data)}


def _stored(path: Path) -> dict[str, Any]:
    """What is recorded so far. That of a run which never counted a frame may be of another link."""
    begun = any(x.name not in (RERUN, INPUTS) for x in path.parent.glob("[!.]*"))
    try:
        study = read_toml(path) if begun else {}
        whole = all(isinstance(run, dict) for run in study.get("run", []))
        return study if whole and isinstance(study.get("import", []), list) else {}
    except (OSError, ValueError, TypeError):
        return {}


def _identity(run: Run) -> str:
    """A later command replaces an earlier one, unless it adds other points or values to it."""
    adds = {"bler": ("snr", "ebn0"), "ber": ("snr", "ebn0"), "sweep": ("over",)}
    keys = adds.get(str(run.get("command")), ()) if run.get("out") == "." else ()
    return repr([run.get(key) for key in ("out", *keys)])


def _kept(folder: Path, copies: dict[Path, bytes], text: str, files: list[Path]) -> str:
    """Where the folder finds `files` from now on. It keeps copies, unless they are large."""
    whole, home = Path(os.path.abspath(os.path.expanduser(text))), Path(os.path.abspath(folder))
    if home in whole.parents:
        return whole.relative_to(home).as_posix()
    if sum(file.stat().st_size for file in files) > MAX_COPIED_BYTES or "{" in str(whole.parent):
        return str(whole)
    contents = {file.name: file.read_bytes() for file in files}

    def is_free(path: Path, data: bytes) -> bool:
        return copies.get(path, data) == data and (not path.exists() or holds(path, data))

    places = (Path(INPUTS, str(number) * (number > 1)) for number in itertools.count(1))
    place = next(x for x in places if all(is_free(folder / x / n, d) for n, d in contents.items()))
    copies |= {folder / place / name: data for name, data in contents.items()}
    return (place / whole.name).as_posix()
