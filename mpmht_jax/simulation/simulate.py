"""The public calls that run a Monte Carlo experiment."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ldpc.runtime.backend import use_backend
from ldpc.runtime.checks import check_integer, check_number, user_path
from mpmht_jax.core.description import describe, environment
from mpmht_jax.core.documents import PathLike
from mpmht_jax.core.hosts import together
from mpmht_jax.link.keys import MAX_INDEX
from mpmht_jax.link.link import Link
from mpmht_jax.receiver.receiver import Receivers, as_receivers, one_receiver
from mpmht_jax.simulation.counting import Counter, StopRules
from mpmht_jax.simulation.engine import MAX_BATCH, MAX_SNR_DB, Engine
from mpmht_jax.simulation.labels import label_setup, warn_if_trained_elsewhere
from mpmht_jax.simulation.recognising import describe_setup, require_agreement
from mpmht_jax.simulation.results.intervals import Estimate
from mpmht_jax.simulation.results.metrics import check_metric
from mpmht_jax.simulation.results.outcome import Outcome
from mpmht_jax.simulation.results.results import Results
from mpmht_jax.simulation.resuming import resumed, run_folder
from mpmht_jax.simulation.search import last_snr_above, midpoints, snr_grid, tidy

MAX_POINTS = 1000
_HALVINGS = 4


def simulate(
    link: Link,
    receivers: Receivers,
    snr_db: float | Sequence[float] | None = None,
    *,
    min_errors: int = 100,
    max_frames: int = 100_000,
    max_seconds: float | None = None,
    stop_below: float | None = None,
    target: float = 0.1,
    metric: str | None = None,
    seed: int = 0,
    first_frame: int = 0,
    batch: int | None = None,
    out: PathLike | None = None,
    backend: str | None = None,
    progress: bool = False,
) -> Results:
    """Count the errors of all `receivers` on the same frames, at each SNR.

    Args:
        link: What is sent, and over which channel.
        receivers: One or several; a bare detector stands for an unscaled receiver.
        snr_db: One or several SNRs. None finds the waterfall and follows it past `target`.
        min_errors: A point ends once every receiver has this many frames with errors; 0 never.
        max_frames: A point ends after this many frames.
        max_seconds: A point ends after this long, over all invocations.
        stop_below: A receiver's curve ends at its first error rate, or 1 − throughput, below this.
        target: The value of interest when `snr_db` is None.
        metric: What those two refer to: "bler", "ber", "throughput" or "residual_bler". By default
            the BLER, or the BER if the link is uncoded.
        seed: With a frame's number, it fixes all of that frame's randomness.
        first_frame: The number of the first frame.
        batch: Frames per call to the devices. It affects speed and memory, not the counts.
        out: A run folder, saved as the run goes. Calling again resumes or extends it.
        backend: "jax" forces the JAX reference in place of the CPU kernels.
        progress: Whether to show progress and time left on standard error.
    """
    with together(), use_backend(backend):
        receivers = as_receivers(receivers)
        limits = min_errors, max_frames, max_seconds, stop_below
        snrs, rules = check_options(snr_db, *limits, target, seed, first_frame, batch, metric)
        engine = Engine(link, receivers, batch)
        labels = label_setup(link, receivers)
        check_metric(metric := metric or labels["metric"], labels)
        request = {"snr_db": snrs, "target": target, "metric": metric, "out": out is not None}
        require_agreement("simulate", describe(request | vars(rules)))
        warn_if_trained_elsewhere(link, receivers)
        with run_folder(out) as (stored, save):  # A busy folder is refused before any tracing.
            frames = {"seed": seed, "first_frame": first_frame}
            config = describe_setup(link, receivers) | describe(frames)
            require_agreement("simulate", config | engine.batch)
            results = Results(config, labels)
            if stored:
                results = resumed(stored, results, engine, user_path(out or ""), save)
            invocation = describe({**vars(rules), "snr_db": snrs, **environment()})
            if invocation not in results.history:
                results = dataclasses.replace(results, history=(*results.history, invocation))
            with Counter(engine, results, rules, save, progress) as counter:
                return counter.run(snrs, metric) if snrs else _follow(counter, target, seed, metric)


def map_frames(
    link: Link,
    receivers: Receivers,
    snr_db: float,
    frames: int,
    *,
    seed: int = 0,
    first_frame: int = 0,
    batch: int | None = None,
    backend: str | None = None,
) -> Outcome:
    """The outcome of each of `frames` frames, as NumPy arrays that lead with that axis.

    Memory holds one batch, and 6 bytes per frame and receiver. `simulate` keeps only counts.
    """
    with together(), use_backend(backend):
        check_integer("frames", frames, 1, 2**31)
        check_integer("first_frame", first_frame, 0)
        engine = Engine(link, as_receivers(receivers), batch)
        if jax.process_count() > 1:
            request = {"snr_db": snr_db, "frames": frames, "seed": seed, "first_frame": first_frame}
            setup = describe_setup(link, engine.bank.receivers)
            require_agreement("map_frames", setup | describe(request) | engine.batch)
        parts = list(engine.batches(snr_db, seed, first_frame, first_frame + frames))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)


def find_snr(link: Link, receiver: Receivers, target: float = 0.1, **options: Any) -> Estimate:
    """The SNR in dB at which `receiver` reaches `target`, by default a BLER.

    `options` are those of `simulate`, such as `metric="throughput"`. More `min_errors` narrows the
    interval.
    """
    fix = "pass one, or use simulate(link, receivers, target=...).snr_at(target, name)"
    results = simulate(link, one_receiver(receiver, fix), target=target, **options)
    return results.snr_at(target, metric=options.get("metric") or results.labels["metric"])


def check_options(
    snr_db: Any,
    min_errors: int,
    max_frames: int,
    max_seconds: float | None = None,
    stop_below: float | None = None,
    target: float = 0.1,
    seed: int = 0,
    first_frame: int = 0,
    batch: int | None = None,
    metric: str | None = None,
) -> tuple[list[float] | None, StopRules]:
    """Check the numbers that `simulate` takes, and return its SNRs and stop rules."""
    check_number("target", target, 0, 1, strict=True)
    check_integer("seed", seed, 0, MAX_INDEX)
    check_integer("first_frame", first_frame, 0, MAX_INDEX // 2)
    check_integer("batch", 1 if batch is None else batch, 1, MAX_BATCH)
    if snr_db is None and stop_below is None:
        # Far enough for the interval to close.
        stop_below = (1 - target) / 1.5 if metric == "throughput" else target / 3
    rules = StopRules(min_errors, max_frames, max_seconds, stop_below)
    return None if snr_db is None else checked_snrs(snr_db), rules


def checked_snrs(snr_db: Any) -> list[float]:
    """One or several SNRs, as a rising list without repeats."""
    if isinstance(snr_db, str):
        raise ValueError(f"snr_db={snr_db!r} is text; pass a number, or a list such as [4, 5]")
    values = np.asarray(snr_db, object).ravel().tolist()
    check_integer("the number of SNRs", len(values), 1, MAX_POINTS)
    for value in values:
        check_number("snr_db", value, -MAX_SNR_DB, MAX_SNR_DB)
    return sorted({tidy(value) for value in values})


def _follow(counter: Counter, target: float, seed: int, metric: str) -> Results:
    """Count along the waterfall, and then halve the steps that blur a crossing of `target`."""
    snrs = _waterfall(counter.engine, target, seed, metric)
    counter.run(snrs, metric)
    for _ in range(_HALVINGS):
        for snr_db, active in midpoints(counter.results, snrs, target, metric).items():
            counter.run_point(snr_db, active)
            snrs.append(snr_db)
    return counter.results


def _waterfall(engine: Engine, target: float, seed: int, metric: str) -> list[float]:
    """SNRs that begin where all error rates are still well above `target`."""
    if metric == "ber":  # its curves are far flatter, and never exceed one half
        level, step = max(0.02, min(2 * target, 0.4)), 2.0
    elif metric == "throughput":
        level, step = min(1.4 * (1 - target), 1 - target / 2), 0.5
    else:
        level, step = max(0.3, min(2 * target, (1 + target) / 2)), 0.25
    return snr_grid(last_snr_above(engine, level, seed, step, metric), step)
