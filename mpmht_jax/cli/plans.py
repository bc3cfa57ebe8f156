"""A command first makes a plan, which writes nothing, and then runs it."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import click

from mpmht_jax.cli.parsing import Command


class Plan(NamedTuple):
    """What a command will do. `check` finds the errors that `run` would meet, and does no work.

    `folder` is the run folder that it writes, which records the command.
    """

    run: Callable[[], Any]
    check: Callable[[], Any]
    folder: Path | None = None


class Pending(NamedTuple):
    """What the earlier runs of a study have yet to write, which a plan takes on trust."""

    outputs: tuple[Path, ...] = ()

    def will_hold(self, path: str | Path) -> bool:
        """Whether `path` is one of the outputs, or a trained file within one."""
        place = Path(os.path.realpath(path))
        return place in self.outputs or (place.suffix == ".json" and place.parent in self.outputs)


NOTHING_PENDING = Pending()


class Planned(Command):
    """A command whose function takes a `Pending` and the flags, and returns a `Plan`."""

    def plan(self, ctx: click.Context, pending: Pending = NOTHING_PENDING) -> Plan:
        """Build the parts that the flags in `ctx` name."""
        assert self.callback
        return ctx.invoke(self.callback, pending, **ctx.params)

    def invoke(self, ctx: click.Context) -> None:
        if (plan := self.plan(ctx)).folder is None:
            plan.run()
            return
        from mpmht_jax.cli.rerun_file import recording

        with recording(plan.folder, {"command": self.name, **ctx.obj}):
            plan.run()
