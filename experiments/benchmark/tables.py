"""What is measured. Each function yields the cells of one table."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import ldpc
import mpmht_jax as mj
from experiments.benchmark import operations
from experiments.benchmark.timing import Timing, time_function
from experiments.benchmark.whole_link import (
    LINK,
    SNR_DB,
    Work,
    link_work,
    time_in_turn,
    training_work,
)
from ldpc.codes.graph import tanner_graph
from ldpc.runtime.backend import use_backend
from ldpc.runtime.kernels.library import instruction_sets, use_instruction_set
from mpmht_jax.core.catalogues import parse_detector
from mpmht_jax.receiver.stages import split_users
from mpmht_jax.signals.draws import complex_normal

# The case, the column and the value.
Cells = Iterator[tuple[str, str, float]]

BACKENDS = ("kernel", "jax")
WATERFALL_DB = {"4x4-16qam": 12.0, "4x4-64qam": 22.0, "8x8-qpsk": 5.0}
LOG_SUM = "mpmht-sorted:combine=log-sum"
KEPT = {"passes": 3, "decoder": mj.Decoder(4), "keep_messages": True}
# The detector, the receiver's options, and the back ends on which the whole link is timed.
RECEIVERS: dict[str, tuple[str, dict[str, Any], tuple[str, ...]]] = {
    "mpmht": ("mpmht", {}, BACKENDS),
    "mpmht, fixed-min-sum": ("mpmht", {"decoder": mj.Decoder(rule="fixed-min-sum")}, BACKENDS[:1]),
    "mpmht-sorted": ("mpmht-sorted", {}, BACKENDS[:1]),
    LOG_SUM: (LOG_SUM, {}, BACKENDS[:1]),
    "mpmht-soft": ("mpmht-soft", {}, BACKENDS),
    "mpmht-soft, 3 passes": ("mpmht-soft", {"passes": 3}, BACKENDS[:1]),
    "mpmht-soft, 3 × 4, messages kept": ("mpmht-soft", KEPT, BACKENDS[:1]),
}
VECTORS = {"kernel": 2**16, "jax": 2**13}
FRAMES = {"kernel": 512, "jax": 128}
ITERATIONS = 10
CODE = ldpc.nr_code(1152, 2304)  # that of LINK


def whole_link() -> Cells:
    return _in_turn(
        {
            (name, backend): partial(link_work, detector, options, 8 * FRAMES[backend])
            for name, (detector, options, backends) in RECEIVERS.items()
            for backend in backends
        }
    )


def training() -> Cells:
    cases = itertools.product(("decoder", "cross-entropy"), BACKENDS)
    return _in_turn({(loss, backend): partial(training_work, loss) for loss, backend in cases})


def stages() -> Cells:
    link = mj.Link.preset(LINK)
    detector = mj.MPMHT(link.bits_per_symbol)
    keys = mj.frame_keys(0, FRAMES["kernel"])
    frame = mj.transmit(keys, link, SNR_DB)
    llr = split_users(link, jax.lax.collapse(detector(frame.y, frame.h, frame.noise).llr, 1, 3))[0]
    steps: dict[str, tuple[Any, ...]] = {
        "channel and noise draws": (_draw(frame.y[0].size + frame.h[0].size), keys),
        "encoder": (partial(ldpc.encode, CODE), frame.payloads[0]),
        "all of the transmitter and channel": (lambda k: mj.transmit(k, link, SNR_DB), keys),
        "detector": (lambda *x: detector(*x).llr, frame.y, frame.h, frame.noise),
        "decoder, stopping early": (lambda llr: ldpc.decode(CODE, llr).bits, llr),
    }
    for name, (function, *arguments) in steps.items():
        for backend in BACKENDS:
            with use_backend(backend):
                timing = time_function(function, *(x[: FRAMES[backend]] for x in arguments))
            yield from _cells(name, backend, timing)


def detectors() -> Cells:
    cases = [(name, "kernel") for name in ("mpmht", "mpmht-sorted", LOG_SUM, "mpmht-soft")]
    cases += [(name, "jax") for name in ("mpmht", "mpmht-soft", "lmmse", "ep", "kbest")]
    for preset, snr_db in WATERFALL_DB.items():
        link = mj.Link.preset(preset)
        for name, backend in cases:
            vectors = 1024 if name == "kbest" else VECTORS[backend]
            rate = detector_rate(name, backend, link.streams, link.stream_bits[0], vectors, snr_db)
            yield f"{name} ({backend})", preset, rate


def instructions() -> Cells:
    for name in instruction_sets():
        with use_instruction_set(name):
            yield name, "mpmht", detector_rate("mpmht", "kernel")
            yield name, "mpmht-soft", detector_rate("mpmht-soft", "kernel")
            for rule in ("sum-product", "offset-min-sum", "fixed-min-sum"):
                yield name, rule, decoder_rate(CODE, "kernel", rule)


def arithmetic(peak: float | None) -> Cells:
    def cells(name: str, count: float, rate: float) -> Cells:
        yield name, "operations per item", count
        yield name, "10⁹ per second", count * rate / 1e9
        if peak:
            yield name, "% of peak", 100 * count * rate / 1e9 / peak

    with use_backend("kernel"):
        rate = time_function(_draw(4096), mj.frame_keys(0, 256)).rate * 4096
    yield from cells("complex Gaussian value", operations.COMPLEX_NORMAL, rate)
    counts = {"mpmht": operations.paper_detector, "mpmht-soft": operations.soft_detector}
    for name, count in counts.items():
        for preset in WATERFALL_DB:
            link = mj.Link.preset(preset)
            size = link.streams, link.stream_bits[0]
            yield from cells(
                f"{name}, {preset}", count(*size), detector_rate(name, "kernel", *size)
            )
    updates = tanner_graph(CODE).matrix.nnz * ITERATIONS
    rules = {"sum-product": operations.SUM_PRODUCT_EDGE, "min-sum": operations.MIN_SUM_EDGE}
    for rule, per_edge in rules.items():
        yield from cells(f"{rule} codeword", per_edge * updates, decoder_rate(CODE, "kernel", rule))


def growth(sizes: list[int], rate: Callable[[int, str], float], sparse: list[int]) -> Cells:
    """The kernels at all `sizes`, and the JAX code, which is slow to compile, at `sparse`."""
    for size in sizes:
        for backend in BACKENDS if size in sparse else BACKENDS[:1]:
            yield str(size), backend, 1e6 / rate(size, backend)


def draw_vectors(
    streams: int, bits: int, vectors: int, snr_db: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """`y`, `h` and the noise variance on square Rayleigh channels."""
    rng = np.random.default_rng(0)

    def gaussian(*shape: int) -> np.ndarray:
        return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * 0.5**0.5

    noise, h = streams * 10 ** (-snr_db / 10), gaussian(vectors, streams, streams)
    x = rng.choice(mj.Constellation(bits).points.astype(np.complex64), (vectors, 1, streams))
    return (h * x).sum(-1) + noise**0.5 * gaussian(*h.shape[:2]), h, noise


def detector_rate(
    name: str,
    backend: str,
    streams: int = 4,
    bits: int = 4,
    vectors: int | None = None,
    snr_db: float = SNR_DB,
) -> float:
    """Vectors per second, with LLRs and ranks, on square Rayleigh channels."""
    y, h, noise = draw_vectors(streams, bits, vectors or VECTORS[backend], snr_db)

    def detect(y: jax.Array, h: jax.Array) -> Any:
        found = parse_detector(name, bits)(y, h, noise)
        return found.llr, found.alpha

    with use_backend(backend):
        return time_function(detect, y, h).rate


def decoder_rate(code: ldpc.Code, backend: str, rule: str = "sum-product") -> float:
    """Codewords per second at ITERATIONS layered iterations, with no early stop."""
    llr = np.random.default_rng(0).standard_normal((FRAMES[backend], code.n), np.float32)
    options: dict[str, Any] = {"iterations": ITERATIONS, "rule": rule, "early_stop": False}
    with use_backend(backend):
        return time_function(lambda llr: ldpc.decode(code, llr, **options).bits, llr).rate


def _draw(values: int) -> Callable[[jax.Array], jax.Array]:
    return jax.vmap(partial(complex_normal, shape=(values,)))


def _in_turn(works: dict[tuple[str, str], Callable[[], Work]]) -> Cells:
    timings = time_in_turn([(backend, work) for (_, backend), work in works.items()])
    for (case, backend), timing in zip(works, timings, strict=True):
        yield from _cells(case, backend, timing)


def _cells(case: str, backend: str, timing: Timing) -> Cells:
    yield case, f"{backend}: frames/s", timing.rate
    yield case, f"{backend}: compile s", timing.compile_seconds
    yield case, f"{backend}: MB", timing.megabytes
