"""What a derivative costs, as a multiple of the value's time."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

import mpmht_jax as mj
from experiments.benchmark.tables import WATERFALL_DB, Cells, draw_vectors
from experiments.benchmark.timing import seconds
from mpmht_jax.core.catalogues import parse_detector

VECTORS, FRAMES, ROUNDS = 2**14, 128, 9


def detectors() -> Cells:
    for name in ("mpmht", "mpmht-soft"):
        for preset, snr_db in WATERFALL_DB.items():
            link = mj.Link.preset(preset)
            y, h, noise = draw_vectors(link.streams, link.stream_bits[0], VECTORS, snr_db)
            llr = partial(_llr, parse_detector(name, link.bits_per_symbol), noise)
            yield from _costs(f"{name}, {preset}", "vector", llr, y, h)


def links() -> Cells:
    for preset, snr_db in WATERFALL_DB.items():
        link = mj.Link.preset(preset)
        receiver = mj.Receiver(mj.SoftMPMHT(link.bits_per_symbol), mj.ConstantScaling(), passes=3)
        yield from _costs(preset, "frame", partial(_losses, link), snr_db - 1.5, receiver)


def _llr(detector: Any, noise: float, y: jax.Array, h: jax.Array) -> jax.Array:
    return detector(y, h, noise).llr


def _losses(link: mj.Link, snr_db: jax.Array, receiver: mj.Receiver) -> jax.Array:
    return mj.link_loss(mj.frame_keys(0, FRAMES), link, receiver, snr_db)


def _costs(case: str, item: str, function: Callable[..., jax.Array], *arguments: Any) -> Cells:
    """The calls take turns, so that a drift in the machine's speed spares their ratios."""

    def reverse(*arguments: Any) -> Any:
        value, pull_back = jax.vjp(function, *arguments)
        return value, pull_back(jnp.clip(value, -1, 1))

    def forward(*arguments: Any) -> Any:
        return jax.jvp(function, arguments, arguments)

    arguments = jax.device_put(arguments)
    calls = [partial(jax.jit(f), *arguments) for f in (function, reverse, forward)]
    start = time.process_time()
    items = len(jax.block_until_ready(calls[1]())[0])
    first_call = time.process_time() - start
    rounds = [list(map(seconds, calls)) for _ in range(ROUNDS)]
    value, gradient, change = map(min, zip(*rounds, strict=True))
    yield case, f"value: µs per {item}", 1e6 * value / items
    yield case, "gradient / value", gradient / value
    yield case, "forward mode / value", change / value
    yield case, "first call: CPU s", first_call
