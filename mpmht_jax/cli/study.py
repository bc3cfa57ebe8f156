"""`mpmht run`: carry out a study file, or what a folder records."""

import contextlib
import os
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from ldpc.runtime.checks import user_path
from mpmht_jax.cli.imports import imported
from mpmht_jax.cli.named_files import with_files_moved
from mpmht_jax.cli.parsing import CommaList, Command
from mpmht_jax.cli.plans import Pending, Planned
from mpmht_jax.cli.runtime import say, start
from mpmht_jax.cli.study_file import Step, parameters_of, read_study


class _Run(Command):
    """It also takes the flags of the commands that a study can hold, though its help omits them."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        known = parameters_of(self)
        for command in _commands(ctx).values():
            for key, flag in parameters_of(command).items():
                listed = isinstance(flag.type, CommaList)  # It is joined if any command joins it.
                if (listed or key not in known) and isinstance(flag, click.Option):
                    kind: Any = {"is_flag": True} if flag.is_flag else {"multiple": flag.multiple}
                    kind |= {"type": CommaList()} if listed else {}
                    known[key] = click.Option([f"--{key}"], hidden=True, **kind)
        self.params = list(known.values())
        return super().parse_args(ctx, args)


@click.command(cls=_Run)
@click.argument("study", type=user_path, metavar="FILE_OR_FOLDER")
@click.option(
    "--out", type=user_path, metavar="DIR", help="Where results go.  [default: results/ beside it]"
)
@click.option(
    "--only", multiple=True, metavar="NAME", help="Carry out just the runs with this name."
)
@click.option("--quick", is_flag=True, help="A few frames and steps, into runs/quick/, as a trial.")
@click.option("--check", is_flag=True, help="List the commands and check them; run nothing.")
@click.pass_context
def run(
    ctx: click.Context,
    study: Path,
    out: Path | None,
    only: tuple[str, ...],
    quick: bool,
    check: bool,
    **_: Any,
) -> None:
    """Carry out a TOML study file, or repeat what wrote a folder. Running it again resumes it.

    The keys of a study file are the other commands' flags, and its paths are relative to the file.
    Such flags may also follow here, and then hold for every run that takes them.

    \b
      mpmht run study.toml
      mpmht run runs/a --max-frames 1000000
    """
    start()
    from mpmht_jax.cli.rerun_file import record_study
    from mpmht_jax.core.hosts import from_leader, is_leader, leaders_copy
    from mpmht_jax.simulation.results.folder import RERUN

    given, study = study, study / from_leader(lambda: _study_name(study))
    home, recorded = study.resolve().parent, study.name == RERUN
    if quick and out is None:
        out = Path("runs") / "quick" / f"{home.name}-{study.stem}"
    results = None if out is None else _seen_from(home, out.resolve())
    changes = {key: x for key, x in ctx.obj.items() if key not in _OWN_FLAGS}
    changes = with_files_moved(changes, lambda text, _: _seen_from(home, user_path(text).resolve()))
    with leaders_copy(study) if recorded else contextlib.nullcontext(study) as file:
        steps, results, needs = read_study(file, _commands(ctx), results, only, quick, changes)
    if needs and not imported():
        raise ValueError(_lacking(given, needs))

    if check:
        click.echo("\n".join(step.command_line for step in steps))
    # Only the first process need have a folder.
    with contextlib.chdir(home if is_leader() or home.is_dir() else "."):
        try:
            contexts = _checked(ctx, study, steps)
        except ValueError as error:
            if missing := [name for name in needs if Path(name).name not in imported()]:
                raise ValueError(f"{error}. {_lacking(given, missing)}") from error
            raise
        if check or not steps:
            return
        records = recorded or Path(results).resolve() != home
        runs = [_as_run(*x, results) for x in zip(steps, contexts, strict=True)]
        if records:
            record_study(results, runs, replace=False)
        for step, context, one in zip(steps, contexts, runs, strict=True):
            say(f"\n== {step.label}: {step.command_line}\n")
            if context.params["out"] == Path("."):  # so that messages name the folder
                context.params["out"] = home
            with context:  # It is planned again, now with the files that earlier runs wrote.
                context.command.invoke(context)
            if records:
                record_study(results, [one], replace=True)


_OWN_FLAGS = frozenset(parameters_of(run))


def _commands(ctx: click.Context) -> Mapping[str, Planned]:
    group = ctx.find_root().command
    assert isinstance(group, click.Group)
    return {name: x for name, x in group.commands.items() if isinstance(x, Planned)}


def _study_name(path: Path) -> str:
    """That of the study file in the folder `path`; empty if `path` is the file itself."""
    from mpmht_jax.simulation.results.folder import INDEX, RECORD, RERUN

    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; give a study file or a run folder")
    if not path.is_dir():
        return ""
    if found := [name for name in ("study.toml", RERUN) if (path / name).exists()]:
        return found[0]
    if (path.resolve().parent / INDEX).exists():
        raise ValueError(f"{path} is one value of a sweep; run {path.resolve().parent}")
    if (path / RECORD).exists() or (path / INDEX).exists():
        raise ValueError(
            f"{path} holds counts but not the command that made them ({RERUN}), since Python, "
            "`mpmht merge` or an older release wrote it. To extend it, repeat that call or "
            "command with this folder as its output; a command then records itself"
        )
    raise FileNotFoundError(
        f"{path} holds neither study.toml nor {RERUN}; give a study file, or a folder that --out "
        "has written"
    )


def _lacking(study: Path, files: list[str]) -> str:
    flags = [word for file in files for word in ("--import", file)]
    return (
        f"{study} needs the parts that {' and '.join(files)} registers, and never loads code "
        f"itself; if you trust that code, give its path as in `{shlex.join(['mpmht', *flags])} run "
        f"{shlex.quote(str(study))}`"
    )


def _checked(ctx: click.Context, study: Path, steps: list[Step]) -> list[click.Context]:
    """Check every run before the first starts, so that a slip in the last costs no hours."""
    from mpmht_jax.cli.registry import weights_to_come

    contexts: list[click.Context] = []
    for step in steps:
        try:
            command = _commands(ctx)[step.command]
            context = command.make_context(step.command, [*step.arguments], ctx)
            pending = Pending(tuple(user_path(x.params["out"]).resolve() for x in contexts))
            with weights_to_come(pending.will_hold):
                command.plan(context, pending).check()
        except click.UsageError as error:
            raise ValueError(f"{study}, {step.label}: {error.format_message()}") from None
        except (ValueError, OSError) as error:
            raise ValueError(f"{study}, {step.label}: {error}") from error
        contexts.append(context)
    return contexts


def _as_run(step: Step, context: click.Context, results: str) -> dict[str, Any]:
    """The table that repeats `step` from within the folder `results`."""

    def within(path: str) -> str:
        place, folder = user_path(path).resolve(), Path(results).resolve()
        inside = place.is_relative_to(folder)
        return f"{{out}}/{place.relative_to(folder).as_posix()}" if inside else str(place)

    flags = context.obj
    out = within(flags["out"]).removeprefix("{out}/")
    folders = {"runs": list(map(within, flags["runs"]))} if "runs" in flags else {}
    return {"name": step.label, "command": step.command, **flags, **folders, "out": out}


def _seen_from(home: Path, folder: Path) -> str:
    """A relative path where there is one, since a comma in a parent's name would split a list."""
    return os.path.relpath(folder, home) if folder.drive == home.drive else str(folder)
