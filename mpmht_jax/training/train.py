"""The public training call: checks, the choice of SNR, and the loop with its checkpoints."""

import dataclasses
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import flax.linen as nn
import optax

from ldpc.runtime.backend import use_backend
from mpmht_jax.execution.devices import from_leader
from mpmht_jax.execution.progress import deferred_interrupt, progress_bar
from mpmht_jax.link.link import Link
from mpmht_jax.link.receiver import Receiver
from mpmht_jax.link.run_frame import check_link
from mpmht_jax.link.user import Uncoded
from mpmht_jax.scaling.trained import TrainedScaling, load_scaling
from mpmht_jax.simulation.engine import Engine
from mpmht_jax.simulation.labels import describe_receiver, label_receivers
from mpmht_jax.simulation.search import last_snr_above
from mpmht_jax.simulation.simulate import checked_snrs
from mpmht_jax.simulation.sweep import SAVE_SECONDS
from mpmht_jax.storage.description import describe, environment
from mpmht_jax.storage.documents import (
    PathLike,
)
from mpmht_jax.training.checkpoint import Store
from mpmht_jax.training.optimisation import Settings, Trainer

_INFORMATIVE_BLER = 0.15  # enough frames near failure to give a gradient, and most decodable


def train(
    link: Link,
    receiver: Receiver,
    snr_db: float | Sequence[float] | None = None,
    *,
    steps: int = Settings.steps,
    batch: int = Settings.batch,
    loss: str = Settings.loss,
    unroll: int | None = None,
    learning_rate: float | None = None,
    optimizer: optax.GradientTransformation | None = None,
    validation_frames: int = Settings.validation_frames,
    seed: int = 0,
    out: PathLike | None = None,
    overwrite: bool = False,
    backend: str | None = None,
    progress: bool = False,
) -> TrainedScaling:
    """Learn the parameters of `receiver`'s scaling, starting from those it has.

    Args:
        link: The link to train for.
        receiver: A `Receiver` whose scaling is a Flax module or a `TrainedScaling`.
        snr_db: One SNR, or the ends of a range. None takes the unscaled receiver's waterfall.
        steps: Optimiser steps.
        batch: Fresh frames per step.
        loss: "decoder", a smooth block error taken through the decoder, or "cross-entropy" on
            the scaled LLRs, which is much cheaper.
        unroll: The decoder iterations that the loss is taken through; by default 6 layered or 12
            flooding ones, beyond which gradients are mostly noise. Validation uses all.
        learning_rate: The peak rate of the default optimiser.
        optimizer: Any optax optimiser, in place of the default.
        validation_frames: The frames whose BLER chooses the step to keep; 0 keeps the last.
        seed: Fixes the frames, none of which `simulate` uses under any seed.
        out: A JSON file. Calling again resumes an interrupted training, or returns a finished one.
        overwrite: Whether to replace a different training at `out`, which is otherwise refused.
        backend: "jax" forces the JAX definitions in place of the CPU kernels.
        progress: Whether to show progress and time left on standard error.
    """
    settings = Settings(
        steps, batch, loss, learning_rate, optimizer, validation_frames, seed, unroll
    )
    files = [] if out is None else [Path(out)]
    with use_backend(backend):
        return train_together(link, [receiver], snr_db, settings, files, overwrite, progress)[0]


def train_together(
    link: Link,
    receivers: Sequence[Receiver],
    snr_db: float | Sequence[float] | None,
    settings: Settings,
    files: Sequence[Path],
    overwrite: bool,
    progress: bool,
) -> list[TrainedScaling]:
    """`train` for receivers that differ in their scaling alone, with a file for each or none."""
    _check(link, receivers)
    snrs = None if snr_db is None else checked_snrs(snr_db)
    configs = [
        {"link": describe(link), **describe_receiver(receiver), "training": describe(settings)}
        | {"snr_db": snrs and [snrs[0], snrs[-1]]}
        for receiver in receivers
    ]
    with ExitStack() as held:
        store = Store(files, configs, held, overwrite)
        if from_leader(store.claim):
            return [load_scaling(file, r.module) for file, r in zip(files, receivers, strict=True)]
        if snrs is None:
            unscaled = Engine(link, [dataclasses.replace(receivers[0], scaling=None, params=None)])
            snrs = [last_snr_above(unscaled, _INFORMATIVE_BLER, settings.seed, 0.25)]
        trainer = Trainer(link, receivers, (snrs[0], snrs[-1]), settings)
        if stored := from_leader(store.checkpoint):
            trainer.learners = [
                a.restored(b) for a, b in zip(trainer.learners, stored, strict=True)
            ]
        _run(trainer, store, progress)
        facts = {"link": str(link), "snr_db": list(trainer.snr_range), **environment()}
        trained = [
            TrainedScaling(receiver.module, learner.best, config, facts | learner.history)
            for receiver, learner, config in zip(receivers, trainer.learners, configs, strict=True)
        ]
        from_leader(lambda: store.finish(trained))
        return trained


def _check(link: Link, receivers: Sequence[Receiver]) -> None:
    check_link(link)
    if any(isinstance(user.code, Uncoded) for user in link.users):
        raise ValueError(f"the link {link} is uncoded, so no scaling changes it; give it a code")
    for receiver in receivers:
        if not isinstance(receiver, Receiver) or not isinstance(receiver.module, nn.Module):
            raise ValueError(
                f"receiver={receiver!r:.80} has nothing to train; pass one with a scaling module, "
                "such as mj.Receiver(detector, mj.ExponentialScaling())"
            )


def _run(trainer: Trainer, store: Store, progress: bool) -> None:
    steps, saved_at = trainer.settings.steps, time.monotonic()
    with (
        progress_bar(progress, "training", "step", trainer.step, steps) as bar,
        deferred_interrupt() as raise_if_interrupted,
    ):
        while trainer.step < steps:
            trainer.advance()
            current = label_receivers(trainer.current()) if progress else []
            bar.set_postfix_str(" ".join(label["scaling"] for label in current), refresh=False)
            bar.update()
            try:
                raise_if_interrupted()
            except KeyboardInterrupt:
                store.save(trainer)
                raise
            if time.monotonic() - saved_at > SAVE_SECONDS:
                store.save(trainer)
                saved_at = time.monotonic()
