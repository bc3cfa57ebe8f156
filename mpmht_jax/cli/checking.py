"""The first pass over a study, in which each command builds and checks its parts, then stops."""

import dataclasses
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from ldpc.runtime.checks import user_path

_earlier_outputs: ContextVar[list[Path] | None] = ContextVar("earlier_outputs", default=None)


@contextmanager
def checking(earlier_outputs: Sequence[str | Path]) -> Iterator[None]:
    """Make commands only check, taking on trust the files that earlier runs will write."""
    token = _earlier_outputs.set([user_path(path).resolve() for path in earlier_outputs])
    try:
        yield
    finally:
        _earlier_outputs.reset(token)


def only_checking() -> bool:
    """Whether the command must stop before it runs or writes anything."""
    return _earlier_outputs.get() is not None


def comes_later(path: str | Path) -> bool:
    """Whether an earlier run of the study that is being checked will write `path`."""
    place = Path(os.path.realpath(path))
    return any(
        output == place or (output == place.parent and place.suffix == ".json")
        for output in _earlier_outputs.get() or ()
    )


def check_fit(link: Any, receivers: Sequence[Any], backend: str | None) -> None:
    """Trace one frame without compiling it, which finds parts that do not fit together."""
    import jax

    from ldpc.runtime.backend import use_backend
    from mpmht_jax.link.run_frame import run_frame

    with use_backend(backend):
        jax.eval_shape(lambda: run_frame(jax.random.key(0), link, receivers, 0.0))


def check_training(link: Any, snr: Any, **options: Any) -> None:
    """Check the link, the SNRs and those of `options` that are settings of a training."""
    from mpmht_jax.link.codes import Uncoded
    from mpmht_jax.simulation.simulate import checked_snrs
    from mpmht_jax.training.settings import Settings

    if any(isinstance(user.code, Uncoded) for user in link.users):
        raise ValueError(f"the link {link} is uncoded, so there is nothing to train; give a code")
    if snr is not None:
        checked_snrs(snr)
    Settings(**{f.name: options[f.name] for f in dataclasses.fields(Settings) if f.name in options})


def check_runs(folders: Sequence[Path]) -> None:
    """Require run folders that open, where the first process sees them."""
    from mpmht_jax.execution.hosts import is_leader
    from mpmht_jax.plots.charts import load_source

    for folder in folders:
        if is_leader() and not comes_later(folder):
            load_source(folder)
