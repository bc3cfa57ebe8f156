"""A short trial of the default device: are its counts the CPU's, and how fast is each stage?"""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

import jax
import numpy as np

from ldpc.runtime.backend import use_backend
from ldpc.runtime.layout import use_layout, width
from mpmht_jax.core.part import changed
from mpmht_jax.core.tile_sizes import Work
from mpmht_jax.link.codes import Uncoded
from mpmht_jax.link.keys import frame_keys
from mpmht_jax.link.link import Link, counted, frame_bytes
from mpmht_jax.receiver.front_end import Vectors
from mpmht_jax.receiver.passes import decide, detect_frames, receiver_keys
from mpmht_jax.receiver.receiver import Receiver, ReceiverBank
from mpmht_jax.receiver.scalings.rules import ConstantScaling
from mpmht_jax.simulation.engine import Engine
from mpmht_jax.simulation.loss import gradient_group, link_loss
from mpmht_jax.simulation.run_frame import run_frame
from mpmht_jax.simulation.transmit_receive import transmit

_EDGE_SHARE = 0.005  # of the blocks, which rounding may tip


class Agreement(NamedTuple):
    """Block errors of the same frames on the device and on the CPU, and the blocks that differ."""

    blocks: int
    device: int
    cpu: int
    differing: int

    @property
    def holds(self) -> bool:
        """Whether they differ only in as many blocks as may lie on the edge of decoding."""
        return self.differing <= 1 + _EDGE_SHARE * self.blocks


def check_device(link: Link, receiver: Receiver, snr_db: float, frames: int) -> Agreement:
    """Count on both. Without a device, the CPU stands in with the program that one would get."""
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise ValueError("JAX has no CPU to compare with; add cpu to JAX_PLATFORMS") from None

    def failures(*contexts: Any) -> np.ndarray:
        with ExitStack() as stack:
            for context in contexts:
                stack.enter_context(context)
            return np.asarray(run_frame(frame_keys(0, frames), link, receiver, snr_db).block_errors)

    here = failures(use_layout("accelerator"), use_backend("jax"))
    there = failures(jax.default_device(cpu), use_layout("cpu"))
    return Agreement(here.size, int(here.sum()), int(there.sum()), int((here != there).sum()))


def stage_rates(
    link: Link, receiver: Receiver, snr_db: float, seconds: float
) -> Iterator[tuple[str, float]]:
    """Frames per second of each stage on one device, and of a simulation on all of them."""

    def rate(frames: int, call: Callable[[], Any]) -> float:
        jax.block_until_ready(call())  # compiles
        calls, start = 0, time.perf_counter()
        while not calls or time.perf_counter() < start + seconds:
            calls += 1
            jax.block_until_ready(call())
        return calls * frames / (time.perf_counter() - start)

    keys = frame_keys(0, width(Work.LINK, frame_bytes(link)))
    own = receiver_keys(keys, (link, receiver))
    detect = jax.jit(
        lambda frame: detect_frames([Vectors(*frame[2:])], link, ReceiverBank((receiver,)), own)[0]
    )
    decode = jax.jit(lambda soft: [x.bits for x in decide(link, receiver.decoder, soft, own)])
    frame = transmit(keys, link, snr_db)
    soft = detect(frame)
    yield "transmit", rate(len(keys), lambda: transmit(keys, link, snr_db))
    yield "detect", rate(len(keys), lambda: detect(frame).llr)
    if not any(isinstance(user.code, Uncoded) for user in counted(link)):
        yield "decode", rate(len(keys), lambda: decode(soft))
        few, scaled = (
            frame_keys(0, gradient_group(link)),
            changed(receiver, scaling=ConstantScaling()),
        )
        gradient = jax.jit(jax.grad(lambda r: link_loss(few, link, r, snr_db).mean()))
        yield "gradient of a scaling", rate(len(few), lambda: gradient(scaled))
    engine = Engine(link, [receiver])
    frames = 4 * engine.groups * engine.group
    yield "simulate, all devices", rate(frames, lambda: list(engine.batches(snr_db, 0, 0, frames)))
