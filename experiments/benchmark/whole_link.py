"""The whole link and a training step, as the command line runs them: with a device per core."""

from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from multiprocessing import get_context
from typing import Any

import jax

import mpmht_jax as mj
from experiments.benchmark.timing import Timing, seconds
from experiments.peak_memory import peak_megabytes
from ldpc.runtime.backend import use_backend
from mpmht_jax.core.catalogues import parse_detector
from mpmht_jax.receiver.receiver import ReceiverBank
from mpmht_jax.simulation.engine import Engine
from mpmht_jax.training.choice import Choice
from mpmht_jax.training.gradient import loss_and_gradient, step_frames

LINK, SNR_DB = "4x4-16qam", 12.5
TRAINING_BATCH, TRAINING_ITERATIONS = 64, 6
ROUNDS = 32  # so that each job meets a quiet moment of a shared machine

# The frames of one call, the call that compiles, and the call to time.
Work = tuple[int, Callable[[], Any], Callable[[], Any]]
_work: list[Work] = []  # that of this process


def time_in_turn(jobs: Sequence[tuple[str, Callable[[], Work]]]) -> list[Timing]:
    """Time each (back end, work) in its own process, so that compilation and memory are its own.

    They take turns, since a shared machine's speed drifts, which would distort their ratios.
    """
    with ExitStack() as stack:
        pools = [stack.enter_context(ProcessPoolExecutor(1, get_context("spawn"))) for _ in jobs]
        pairs = list(zip(pools, jobs, strict=True))
        compiles = [pool.submit(_compile, *job).result() for pool, job in pairs]
        rounds = [
            [pool.submit(_rate, job[0]).result() for pool, job in pairs] for _ in range(ROUNDS)
        ]
        peaks = [pool.submit(peak_megabytes).result() for pool in pools]
    return list(map(Timing, map(max, zip(*rounds, strict=True)), compiles, peaks))


def link_work(detector: str, options: dict[str, Any], frames: int) -> Work:
    """The link, from keys to error counts."""
    link = mj.Link.preset(LINK)
    receiver = mj.Receiver(parse_detector(detector, link.bits_per_symbol), **options)
    engine = Engine(link, [receiver])
    return frames, engine.compile, lambda: list(engine.batches(SNR_DB, 0, 0, frames))


def training_work(loss: str) -> Work:
    """The gradient of an exponential scaling's loss."""
    link, scaling = mj.Link.preset(LINK), mj.ExponentialScaling(1.0)
    receiver = mj.Receiver(
        mj.MPMHT(link.bits_per_symbol),
        scaling,
        decoder=mj.Decoder(TRAINING_ITERATIONS),
    )
    frames = step_frames(link, 0, 0, TRAINING_BATCH)
    choices = (Choice.matching("scaling", link, receiver),)

    def step() -> Any:
        return loss_and_gradient(
            frames, link, ReceiverBank((receiver,)), choices, (SNR_DB, SNR_DB), loss, None
        )

    return TRAINING_BATCH, step, step


def _compile(backend: str, prepare: Callable[[], Work]) -> float:
    mj.use_all_cores()
    jax.config.update("jax_enable_compilation_cache", False)
    with use_backend(backend):
        _work.append(prepare())
        return seconds(_work[0][1])


def _rate(backend: str) -> float:
    frames, _, call = _work[0]
    with use_backend(backend):
        return frames / seconds(call)
