"""`mpmht run`: carry out a study file."""

import contextlib
import os
from pathlib import Path

import click

from ldpc.runtime.checks import user_path
from mpmht_jax.cli.parsing import Command
from mpmht_jax.cli.plans import Pending, Planned
from mpmht_jax.cli.runtime import say, start
from mpmht_jax.cli.study_file import read_study


@click.command(cls=Command)
@click.argument("study", type=user_path)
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
) -> None:
    """Carry out a TOML study file, whose keys are the other commands' flags.

    Paths in it are relative to the file. Running it again resumes it.
    """
    root = ctx.find_root()
    assert isinstance(root.command, click.Group)
    commands = {
        name: command
        for name, command in root.command.commands.items()
        if isinstance(command, Planned)
    }
    study = study / "study.toml" if study.is_dir() else study
    home = study.resolve().parent
    if quick and out is None:
        out = Path("runs") / "quick" / f"{home.name}-{study.stem}"
    results = None if out is None else _seen_from(home, out.resolve())
    steps = read_study(study, commands, results, only, quick)

    if check:
        click.echo("\n".join(step.command_line for step in steps))
    start()
    with contextlib.chdir(home):
        # Every run is checked before the first starts, so that a slip in the last costs no hours.
        contexts: list[click.Context] = []
        for step in steps:
            try:
                command = commands[step.command]
                context = command.make_context(step.command, [*step.arguments], ctx)
                outputs = (user_path(earlier.params["out"]).resolve() for earlier in contexts)
                command.plan(context, Pending(tuple(outputs))).check()
            except click.UsageError as error:
                raise ValueError(f"{study}, {step.label}: {error.format_message()}") from None
            except (ValueError, OSError) as error:
                raise ValueError(f"{study}, {step.label}: {error}") from error
            contexts.append(context)
        if check:
            return
        for step, context in zip(steps, contexts, strict=True):
            say(f"\n== {step.label}: {step.command_line}\n")
            with context:  # It is planned again, now with the files that earlier runs wrote.
                context.command.invoke(context)


def _seen_from(home: Path, folder: Path) -> str:
    """A relative path where there is one, since a comma in a parent's name would split a list."""
    return os.path.relpath(folder, home) if folder.drive == home.drive else str(folder)
