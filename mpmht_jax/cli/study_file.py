"""Study files: TOML whose keys are flags, turned into command lines."""

import os
import shlex
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import click

from ldpc.runtime.checks import check_choice, match_choice
from mpmht_jax.core.names import NAMES

MAX_STUDY_BYTES = 2**20
_QUICK = {"max-frames": 32, "frames": 32, "steps": 2, "validation-frames": 0}
_QUICK_SNR = 10  # in place of a search, which costs more than the trial
_ENDINGS = {"diagnose": ".png", "plot": ".png", "detect": ".npy", "decode": ".npz"}
_ENDINGS |= {"train": ".json", "distil": ".json"}

_OWN_KEYS = ("run", "quick", "command", "name", "format-version", "import")

Table = dict[str, Any]


class Step(NamedTuple):
    """One run of a study."""

    label: str
    command: str
    arguments: tuple[str, ...]

    @property
    def command_line(self) -> str:
        """The same, to be typed in the study's folder."""
        return shlex.join(["mpmht", self.command, *self.arguments])


class Study(NamedTuple):
    """The runs to carry out, the folder of their results, and the files that they need imported."""

    steps: list[Step]
    results: str
    imports: list[str]


def read_study(
    path: Path,
    commands: Mapping[str, click.Command],
    out: str | None,
    only: Sequence[str],
    quick: bool,
    changes: Table,
) -> Study:
    """Read a study file. `out` replaces its results folder, relative to the file.

    `changes` replace the flags of every run that has them.
    """
    shared = _respelt(read_toml(path), commands)
    imports = shared.pop("import", [])
    imports = imports if isinstance(imports, list) else [imports]
    try:
        if not all(isinstance(name, str) for name in imports):
            raise ValueError(f'import = {imports!r} is not allowed; write import = "mine.py"')
        return Study(*_steps(shared, commands, out, only, quick, changes), imports)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_toml(path: Path) -> Table:
    """The tables of a study file, or of a folder's record of any release."""
    from ldpc.runtime.text import read_text
    from mpmht_jax.core.documents import FORMAT_VERSION, check_version
    from mpmht_jax.simulation.results.folder import RERUN
    from mpmht_jax.simulation.results.migration import COMMANDS, migrate

    try:
        tables = tomllib.loads(read_text(path, max_bytes=MAX_STUDY_BYTES))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(
            f"{path} is not valid TOML: {error}. Put text in plain quotes, and a Windows path in "
            "single ones"
        ) from None
    key = next((x for x in tables if NAMES.spelt_name(x, ["format-version"])), "")
    check_version(path, version := tables.pop(key, FORMAT_VERSION))
    try:
        return migrate(COMMANDS, version, tables) if path.name == RERUN else tables
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged ({error!r}); repeat its command") from None


def _steps(
    shared: Table,
    commands: Mapping[str, click.Command],
    out: str | None,
    only: Sequence[str],
    quick: bool,
    changes: Table,
) -> tuple[list[Step], str]:
    if not shared:
        raise ValueError('it is empty; begin with, say, link = "8x8-qpsk"')
    runs, trial = shared.pop("run", [{}]), shared.pop("quick", {})
    if not isinstance(runs, list) or not all(isinstance(t, dict) for t in (*runs, trial)):
        raise ValueError("begin each run with [[run]], and the trial's settings with [quick]")
    results = shared.pop("out", "results")
    results, usual = out or os.path.expanduser(str(results)), shared.pop("command", "bler")
    runs = [{"command": usual, **_respelt(run, commands)} for run in runs]
    trial = _respelt(trial, commands)
    names = [
        str(run.pop("name", f"run-{i}" if len(runs) > 1 else "")) for i, run in enumerate(runs, 1)
    ]
    tried = trial.pop("runs", names)
    only, tried = (
        [match_choice("run name", name, names, NAMES) for name in chosen]
        for chosen in (only, tried if isinstance(tried, list) else [tried])
    )
    for run in runs:
        run["command"] = match_choice("command", run["command"], commands)
    known = {key: None for run in runs for key in parameters_of(commands[run["command"]])}
    for key in (*shared, *trial):
        check_choice("key", key, [*known, "run", "quick", "command", "format-version", "import"])
    for key in changes.keys() - known.keys():
        raise ValueError(f"none of its runs takes --{key}; leave that out")

    steps = []
    for name, run in zip(names, runs, strict=True):
        command = run.pop("command")
        parameters = parameters_of(commands[command])
        for key in run:
            check_choice(f"key for {command}", key, [*parameters, "name", "command"])
        # At the top it says where to state results, and aims no training.
        inherited = {k: v for k, v in shared.items() if (command, k) != ("train", "target-bler")}
        values = {**inherited, **run, **(_QUICK | trial if quick else {})}
        if {"snr", "ebn0"} & changes.keys() & parameters.keys():
            values = {key: value for key, value in values.items() if key not in ("snr", "ebn0")}
        values |= changes
        if quick and not {"snr", "ebn0"} & values.keys():
            values["snr"] = _QUICK_SNR
        ending = _ENDINGS.get(command, "")
        leaf = values.get("out", f"{name or command}{ending}" if ending else name)
        leaf = os.path.expanduser(str(leaf))
        # A trial must never write over real results, even at an absolute path.
        leaf = Path(leaf).name if out and Path(leaf).is_absolute() else leaf
        values["out"] = str(Path(results) / leaf.removeprefix("{out}/"))
        arguments = [
            word.replace("{out}", results)
            for key, parameter in parameters.items()
            if key in values
            for word in _words(key, parameter, values[key])
        ]
        if name in (only or (tried if quick else names)):
            steps.append(Step(name or command, command, tuple(arguments)))
    # Changes can make the commands that a folder records the same.
    return list({step[1:]: step for step in steps}.values()), results


def parameters_of(command: click.Command) -> dict[str, click.Parameter]:
    return {parameter.opts[0].lstrip("-"): parameter for parameter in command.params}


def _respelt(table: Table, commands: Mapping[str, click.Command]) -> Table:
    """`table` with its keys spelt as the flags are."""
    keys = set(_OWN_KEYS).union(*map(parameters_of, commands.values()))
    respelt = {NAMES.spelt_name(key, keys) or key: value for key, value in table.items()}
    if len(respelt) < len(table):
        raise ValueError(f"among {', '.join(table)} a key stands twice, in two spellings; drop one")
    return respelt


def _words(key: str, parameter: click.Parameter, value: Any) -> list[str]:
    """The command-line words for one key."""
    items = value if isinstance(value, list) else [value]
    if not isinstance(parameter, click.Option):
        return [str(item) for item in items]
    if parameter.is_flag:
        if not isinstance(value, bool):
            raise ValueError(f"{key} = {value!r} is not allowed; use true or false")
        return [f"--{key}"] * value
    if parameter.multiple:
        return [f"--{key}={_text(item, ' ')}" for item in items]
    return [f"--{key}={','.join(_text(item, ':') for item in items)}"]


def _text(value: Any, separator: str) -> str:
    """A table becomes the `key=value` text that its flag takes."""
    if isinstance(value, list):
        return ",".join(map(str, value))
    if not isinstance(value, dict):
        return str(value)
    quote = shlex.quote if separator == " " else str
    return separator.join(f"{key}={quote(_text(item, ':'))}" for key, item in value.items())
