"""The public training call, and the loop with its checkpoints."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import jax
import optax

from ldpc.runtime.backend import use_backend
from ldpc.runtime.checks import user_path
from mpmht_jax.core.description import environment
from mpmht_jax.core.documents import PathLike
from mpmht_jax.core.hosts import from_leader, leaders_copy, together
from mpmht_jax.core.progress import deferred_interrupt, progress_bar
from mpmht_jax.link.link import Link
from mpmht_jax.receiver.precision import highest_snr, resolving
from mpmht_jax.receiver.receiver import Receivers
from mpmht_jax.receiver.scalings.rules import format_scaling
from mpmht_jax.simulation.counting import next_save
from mpmht_jax.training.checkpoint import Store
from mpmht_jax.training.learner import Learner
from mpmht_jax.training.objective import Objective
from mpmht_jax.training.optimisation import Step, Trainer
from mpmht_jax.training.settings import Settings
from mpmht_jax.training.setups import (
    Setup,
    described,
    paired,
    require_same_weights,
    snr_range,
    started,
)
from mpmht_jax.training.trained import Trained, read_trained


def train(
    link: Link | Sequence[Link],
    receiver: Receivers,
    snr_db: Any = None,
    *,
    learn: str | Sequence[str] | None = None,
    steps: int | None = None,
    batch: int | None = None,
    loss: str = Settings.loss,
    unroll: int | None = None,
    learning_rate: float | None = None,
    optimizer: optax.GradientTransformation | None = None,
    validation_frames: int | None = None,
    target_bler: float | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    overwrite: bool = False,
    backend: str | None = None,
    progress: bool = False,
    callback: Callable[[Step], Any] | None = None,
) -> Trained:
    """Learn `receiver`'s scaling, or any chosen parts together, from the weights that they have.

    The arguments are not changed.

    Args:
        link: The link to train for, or a list of links, whose mean loss is then minimised. The
            result's `link` and `receiver` are the first.
        receiver: The receiver, or a list with one for each link. Weights of one name are shared.
        snr_db: One SNR, or the ends of a range. None takes the unscaled receiver's waterfall.
            For several links, a list has one such entry for each.
        learn: What to learn in place of the scaling alone: any of "scaling", "detector", "decoder",
            "pass_weights", "channel", "precoder", "power" and "code", or dotted names within
            them such as "decoder.offset" or "users.1.power_db", in which * matches anything.
        steps: Optimiser steps; by default 60, or 150 for "bler".
        batch: Fresh frames per step and link; by default 64, or 512 for "bler".
        loss: "decoder", a smooth block error taken through the decoder; "cross-entropy" on the
            scaled LLRs, which is much cheaper; or "bler", the counted share of transmissions that
            fail, for up to 32 numbers, which needs no gradient.
        unroll: The decoder iterations that the loss is taken through; by default as for
            `link_loss`. Validation uses all.
        learning_rate: The peak rate of the default optimiser.
        optimizer: Any optax optimiser, in place of the default.
        validation_frames: The frames whose BLER chooses the step to keep; 0 keeps the last. By
            default 2,048, or enough for 100 errors at `target_bler`.
        target_bler: Aim at this BLER, down to 1e-5. Each step then decodes a tenth of `batch` /
            `target_bler` frames, and takes the gradients of `batch` that are near failure. Without
            `snr_db`, it trains where the receiver has this BLER at the start.
        seed: Fixes the frames, none of which `simulate` uses under any seed.
        out: A JSON file. Calling again resumes an interrupted training, or returns a finished one.
        overwrite: Whether to replace a different training at `out`, which is otherwise refused.
        backend: "jax" forces the JAX reference in place of the CPU kernels.
        progress: Whether to show progress and time left on standard error.
        callback: Called after each step, with its `step`, `loss`, `values`, `weights` and any
            `validation`.
    """
    settings = Settings(
        steps, batch, loss, learning_rate, optimizer, validation_frames, seed, unroll, target_bler
    )
    files = [] if out is None else [user_path(out)]
    if callback is not None and not callable(callback):
        raise ValueError(
            f"callback={callback!r:.60} is not allowed; pass a function, such as print"
        )
    with together(), use_backend(backend):
        setups = paired(link, receiver, snr_db)
        return train_together(setups, settings, files, overwrite, progress, learn, callback)[0]


@jax.numpy_dtype_promotion("standard")  # optax mixes its integer step count with floats
def train_together(
    setups: Sequence[Setup],
    settings: Settings,
    files: Sequence[Path] = (),
    overwrite: bool = False,
    progress: bool = False,
    learn: str | Sequence[str] | None = None,
    callback: Callable[[Step], Any] | None = None,
) -> list[Trained]:
    """`train` for receivers that differ in their scaling alone, with a file for each or none."""
    starts = [started(setup, learn) for setup in setups]
    link, receivers, _ = starts[0]
    learners = [Learner(link, receiver, learn, settings) for receiver in receivers]
    require_same_weights(starts, learners[0], learn)
    configs = described(setups, starts, learners, settings, len(files))
    with ExitStack() as held:
        store = Store(files, configs, held, overwrite)
        if from_leader(store.claim):
            stored = [read_trained(held.enter_context(leaders_copy(file))) for file in files]
            return [x.within(link, r) for x, r in zip(stored, receivers, strict=True)]
        store.restore(learners)
        spans = [(*start[:2], snr_range(start, settings)) for start in starts]
        limit, top = min(
            ((highest_snr(*x[:2]), max(x[2])) for x in spans), key=lambda x: x[0] - x[1]
        )
        with resolving(limit, top):
            objectives = [Objective(*x[:2], learners, x[2], settings) for x in spans]
            _run(Trainer(learners, objectives, settings), store, progress, callback)
        ranges = [list(objective.snr_range) for objective in objectives]
        facts = {"link": str(link), "snr_db": ranges[0], **environment()}
        facts |= {"more_snr_db": ranges[1:]} if ranges[1:] else {}
        trained = [
            _result(link, learner, config, facts | learner.history)
            for learner, config in zip(learners, configs, strict=True)
        ]
        from_leader(lambda: store.finish(trained))
        return trained


def _result(link: Link, learner: Learner, config: Any, history: Any) -> Trained:
    scaled = any(name.startswith("scaling.") for name in learner.best)
    notation = format_scaling(learner.receiver.scaling) if scaled else None
    best = {name: learner.best[name] for name in (*learner.choice.names, *learner.choice.state)}
    return Trained(best, config, history, notation).within(link, learner.receiver)


def _run(trainer: Trainer, store: Store, progress: bool, callback: Any) -> None:
    steps, due = trainer.settings.steps, next_save(time.monotonic())
    with (
        progress_bar(progress, "training", "step", trainer.step, steps) as bar,
        deferred_interrupt() as raise_if_interrupted,
    ):
        while trainer.step < steps:
            trainer.advance()
            if progress:
                bar.set_postfix_str(trainer.summary(), refresh=False)
            bar.update()
            try:
                if callback is not None:
                    callback(trainer.report())
                raise_if_interrupted()
            except BaseException:
                store.save(trainer.learners)
                raise
            if (began := time.monotonic()) > due:
                store.save(trainer.learners)
                due = next_save(began)
