"""A command first makes a plan, which a study checks before any of its runs starts."""

import dataclasses
import os
from collections.abc import Callable, Sequence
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


def check_fit(link: Any, receivers: Sequence[Any], backend: str | None) -> None:
    """Trace one frame without compiling it, which finds parts that do not fit together."""
    import jax

    from ldpc.runtime.backend import use_backend
    from mpmht_jax.simulation.run_frame import run_frame

    with use_backend(backend):
        jax.eval_shape(lambda: run_frame(jax.random.key(0), link, receivers, 0.0))


def check_training(link: Any, snr: Any, **options: Any) -> None:
    """Check the link, the SNRs and those of `options` that are settings of a training."""
    from mpmht_jax.link.codes import Uncoded
    from mpmht_jax.link.link import counted
    from mpmht_jax.simulation.simulate import checked_snrs
    from mpmht_jax.training.settings import Settings

    if any(isinstance(user.code, Uncoded) for user in counted(link)):
        raise ValueError(f"the link {link} is uncoded, so there is nothing to train; give a code")
    if snr is not None:
        checked_snrs(snr)
    Settings(**{f.name: options[f.name] for f in dataclasses.fields(Settings) if f.name in options})


def check_runs(folders: Sequence[Path], pending: Pending) -> None:
    """Require run folders that open, where the first process sees them."""
    from mpmht_jax.core.hosts import is_leader
    from mpmht_jax.jobs.plots.charts import load_source

    for folder in folders:
        if is_leader() and not pending.will_hold(folder):
            load_source(folder)
