"""The whole link and a training step, as the command line runs them: with a device per core."""

import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import jax

import mpmht_jax as mj
from experiments.benchmark.timing import Timing, best_seconds
from ldpc.backend import use_backend
from mpmht_jax.registry import parse_detector
from mpmht_jax.scaling.trained import initial_params
from mpmht_jax.simulation.engine import Engine
from mpmht_jax.training.step import loss_and_gradient, step_frames

LINK, SNR_DB = "4x4-16qam", 12.5
TRAINING_BATCH, TRAINING_ITERATIONS = 64, 6


def in_new_process(measure: Callable[..., Timing], backend: str, *arguments: Any) -> Timing:
    """Call `measure` where nothing is compiled yet, and the peak memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_start, measure, backend, *arguments).result()


def time_link(detector: str, frames: int) -> Timing:
    """Frames per second from keys to error counts."""
    link = mj.Link.preset(LINK)
    engine = Engine(link, [mj.Receiver(parse_detector(detector, link.bits_per_symbol))])
    return _time(frames, engine.compile, lambda: list(engine.batches(SNR_DB, 0, 0, frames)))


def time_training(loss: str) -> Timing:
    """Frames per second in the gradient of an exponential scaling's loss."""
    link, scaling = mj.Link.preset(LINK), mj.ExponentialScaling(1.0)
    receiver = mj.Receiver(
        mj.MPMHT(link.bits_per_symbol),
        scaling,
        params=initial_params(scaling),
        decoder=mj.Decoder(TRAINING_ITERATIONS),
    )
    frames = step_frames(0, 0, TRAINING_BATCH)

    def step() -> Any:
        return loss_and_gradient(frames, link, [receiver], (SNR_DB, SNR_DB), loss)

    return _time(TRAINING_BATCH, step, step)


def _start(measure: Callable[..., Timing], backend: str, *arguments: Any) -> Timing:
    mj.use_all_cores()
    jax.config.update("jax_enable_compilation_cache", False)
    with use_backend(backend):
        return measure(*arguments)


def _time(frames: int, first_call: Callable[[], Any], call: Callable[[], Any]) -> Timing:
    start = time.perf_counter()
    jax.block_until_ready(first_call())
    compile_seconds = time.perf_counter() - start
    rate = frames / best_seconds(call)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return Timing(rate, compile_seconds, peak / 1e6)
