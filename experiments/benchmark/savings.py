"""What less work and narrower numbers save. The two sides of each pair are timed in turns."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import ldpc
import mpmht_jax as mj
from experiments.benchmark.tables import CODE, ITERATIONS, Cells
from experiments.benchmark.timing import seconds

Call = Callable[[], Any]
_VECTORS, _ROUNDS = 2**14, 15


def savings() -> Cells:
    for name, items, *calls in _pairs():
        plain, light = np.min([list(map(seconds, calls)) for _ in range(_ROUNDS)], 0)
        yield name, "µs per item, first", 1e6 * plain / items
        yield name, "µs per item, second", 1e6 * light / items
        yield name, "ratio", plain / light


def _pairs() -> Iterator[Any]:
    """Each has a name, the items of a call, and its two calls."""
    for code, count in ((CODE, 1024), (ldpc.nr_code(8448, 12672), 256)):
        llr = jax.device_put(np.float32(np.random.default_rng(0).normal(0, 2, (count, code.n))))
        plain, star = (_decoding(code, llr, rule) for rule in ("sum-product", "fixed-min-star"))
        yield f"sum-product; fixed-min-star, k = {code.k}", count, plain, star
    yield "mpmht; mpmht-fixed, 16-QAM", _VECTORS, *_detecting(12, mj.MPMHT(4), mj.FixedMPMHT(4))
    for name, kind in (("mpmht", mj.MPMHT), ("mpmht-soft", mj.SoftMPMHT)):
        for bits, window, snr_db in ((6, 4, 22), (8, 6, 28)):
            calls = _detecting(snr_db, kind(bits), kind(bits, window=window))
            yield f"{name}; window {window}, {2**bits}-QAM", _VECTORS, *calls
    with ldpc.use_backend("jax"):
        in_jax = _detecting(12, mj.KBest(4))
    yield "kbest in JAX; its kernel, 16-QAM", _VECTORS, *in_jax, *_detecting(12, mj.KBest(4))


def _decoding(code: ldpc.Code, llr: jax.Array, rule: str) -> Call:
    return _compiled(lambda x: ldpc.decode(code, x, ITERATIONS, rule, early_stop=False).bits, llr)


def _detecting(snr_db: float, *detectors: Any) -> Any:
    link = mj.Link(mj.Uncoded(4 * detectors[0].bits_per_symbol), detectors[0].bits_per_symbol, 4)
    frame = mj.transmit(mj.frame_keys(0, _VECTORS), link, snr_db)
    return [_compiled(lambda f, d=d: d(f.y, f.h, f.noise).llr, frame) for d in detectors]


def _compiled(function: Callable[..., Any], argument: Any) -> Call:
    return partial(jax.jit(function).lower(argument).compile(), argument)
