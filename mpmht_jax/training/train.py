"""The public training call: checks, the choice of SNR, and the loop with its checkpoints."""

import dataclasses
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import jax
import optax

from ldpc.runtime.backend import use_backend
from ldpc.runtime.checks import user_path
from mpmht_jax.execution.hosts import from_leader, leaders_copy, together
from mpmht_jax.execution.progress import deferred_interrupt, progress_bar
from mpmht_jax.link.codes import Uncoded
from mpmht_jax.link.link import Link, check_link
from mpmht_jax.link.receiver import Receiver, Receivers, one_receiver
from mpmht_jax.scaling.trained import SCALING_FILE, TrainedScaling, load_scaling
from mpmht_jax.simulation.agreement import require_agreement, require_same_request
from mpmht_jax.simulation.counting import SAVE_SECONDS
from mpmht_jax.simulation.engine import Engine
from mpmht_jax.simulation.labels import describe_receiver
from mpmht_jax.simulation.probes import probes
from mpmht_jax.simulation.search import last_snr_above, snr_near
from mpmht_jax.simulation.simulate import checked_snrs
from mpmht_jax.storage.description import describe, environment
from mpmht_jax.storage.documents import (
    PathLike,
)
from mpmht_jax.storage.identity import migrated
from mpmht_jax.training.checkpoint import Store
from mpmht_jax.training.choice import Choice, with_weights
from mpmht_jax.training.coordinates import Coordinates
from mpmht_jax.training.learned import PARTS_FILE, TrainedParts, load_parts, trained_parts
from mpmht_jax.training.optimisation import Learner, Trainer
from mpmht_jax.training.settings import Settings

_INFORMATIVE_BLER = 0.15  # enough frames near failure to give a gradient, and most decodable


def train(
    link: Link,
    receiver: Receivers,
    snr_db: float | Sequence[float] | None = None,
    *,
    learn: str | Sequence[str] | None = None,
    steps: int = Settings.steps,
    batch: int = Settings.batch,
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
) -> Any:
    """Learn `receiver`'s scaling, or any chosen parts together, from the weights that they have.

    Returns a `TrainedScaling`, or with `learn` a `TrainedParts`. The arguments are not changed.

    Args:
        link: The link to train for.
        receiver: The receiver.
        snr_db: One SNR, or the ends of a range. None takes the unscaled receiver's waterfall.
        learn: What to learn in place of the scaling alone: any of "scaling", "detector", "decoder",
            "pass_weights", "channel", "precoder", "power" and "code", or dotted names within
            them such as "decoder.offset" or "users.1.power_db", in which * matches anything.
        steps: Optimiser steps.
        batch: Fresh frames per step.
        loss: "decoder", a smooth block error taken through the decoder, or "cross-entropy" on
            the scaled LLRs, which is much cheaper.
        unroll: The decoder iterations that the loss is taken through; by default 6 layered or 12
            flooding ones, beyond which gradients are mostly noise. Validation uses all.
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
    """
    settings = Settings(
        steps, batch, loss, learning_rate, optimizer, validation_frames, seed, unroll, target_bler
    )
    files = [] if out is None else [user_path(out)]
    with together(), use_backend(backend):
        receivers = [one_receiver(receiver)]
        return train_together(link, receivers, snr_db, settings, files, overwrite, progress, learn)[
            0
        ]


@jax.numpy_dtype_promotion("standard")  # optax mixes its integer step count with floats
def train_together(
    link: Link,
    receivers: Sequence[Receiver],
    snr_db: float | Sequence[float] | None,
    settings: Settings,
    files: Sequence[Path],
    overwrite: bool,
    progress: bool,
    learn: str | Sequence[str] | None = None,
) -> list[Any]:
    """`train` for receivers that differ in their scaling alone, with a file for each or none."""
    check_link(link)
    snrs = None if snr_db is None else checked_snrs(snr_db)
    starts = [with_weights(r, settings.seed, learn) for r in receivers]
    if alone := learn is None:
        _check_scalings(link, starts)
    choices = [Choice.matching("scaling" if learn is None else learn, link, r) for r in starts]
    coordinates = [Coordinates(start.params if alone else None) for start in starts]
    configs = [
        migrated({"link": describe(link)})
        | {**describe_receiver(receiver), "training": describe(settings)}
        | {"snr_db": snrs and [snrs[0], snrs[-1]]}
        | ({} if alone else {"learn": list(choices[0].names)})
        for receiver in receivers
    ]
    engine = Engine(link, starts)
    require_same_request("train", engine, snrs, configs=configs, out=len(files))
    common = probes(engine, snrs)
    for config, start, choice, own in zip(configs, starts, choices, coordinates, strict=True):
        params = own.params(choice.read(link, start))
        config["probes"] = settings.with_optimizer_probes(common, params)
        require_agreement("train", config)  # now with what a user's optimiser does
    with ExitStack() as held:
        store = Store(files, SCALING_FILE if alone else PARTS_FILE, configs, held, overwrite)
        if from_leader(store.claim):
            files = [held.enter_context(leaders_copy(file)) for file in files]
            if not alone:
                return [load_parts(files[0], link, starts[0])]
            return [load_scaling(file, r.module) for file, r in zip(files, receivers, strict=True)]
        if snrs is None:
            unscaled = Engine(link, [dataclasses.replace(receivers[0], scaling=None, params=None)])
            snrs = [last_snr_above(unscaled, _INFORMATIVE_BLER, settings.seed, 0.25)]
            if settings.target_bler:
                snrs = [snr_near(engine, settings.target_bler, snrs[0] - 1, settings.seed, 0.25)]
        trainer = Trainer(link, starts, choices, coordinates, (snrs[0], snrs[-1]), settings)
        for learner, stored in zip(trainer.learners, from_leader(store.checkpoint), strict=False):
            learner.restore(stored)
        _run(trainer, store, progress)
        facts = {"link": str(link), "snr_db": list(trainer.snr_range), **environment()}
        trained = [
            _result(link, learner, config, facts | learner.history)
            for learner, config in zip(trainer.learners, configs, strict=True)
        ]
        from_leader(lambda: store.finish(trained))
        return trained


def _result(link: Link, learner: Learner, *record: Any) -> TrainedScaling | TrainedParts:
    if learner.coordinates.variables is not None:
        return TrainedScaling(learner.receiver.module, learner.best, *record)
    return trained_parts(link, learner.receiver, learner.coordinates.weights(learner.best), *record)


def _check_scalings(link: Link, receivers: Sequence[Receiver]) -> None:
    if any(isinstance(user.code, Uncoded) for user in link.users):
        raise ValueError(f"the link {link} is uncoded, so no scaling changes it; give it a code")
    for receiver in receivers:
        if not jax.tree.leaves(receiver.params):
            raise ValueError(
                f"receiver={receiver!r:.80} has nothing to train; pass one with a scaling module, "
                "such as mj.Receiver(detector, mj.ExponentialScaling()), or name parts in learn="
            )


def _run(trainer: Trainer, store: Store, progress: bool) -> None:
    steps, saved_at = trainer.settings.steps, time.monotonic()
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
                raise_if_interrupted()
            except KeyboardInterrupt:
                store.save(trainer)
                raise
            if time.monotonic() - saved_at > SAVE_SECONDS:
                store.save(trainer)
                saved_at = time.monotonic()
