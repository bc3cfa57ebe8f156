"""The checks of a plan, which a study makes on all its runs before the first starts."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpmht_jax.cli.plans import Pending


def check_fit(link: Any, receivers: Sequence[Any], backend: str | None) -> None:
    """Trace one frame without compiling it, which finds parts that do not fit together."""
    import jax

    from ldpc.runtime.backend import use_backend
    from mpmht_jax.frames.run_frame import run_frame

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
    from mpmht_jax.execution.hosts import is_leader
    from mpmht_jax.plots.charts import load_source

    for folder in folders:
        if is_leader() and not pending.will_hold(folder):
            load_source(folder)
