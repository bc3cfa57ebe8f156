"""Detect recorded vectors: files in, LLRs out, in bounded memory."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.checks import check_flag, user_path
from mpmht_jax.channels.recordings.capture import Capture
from mpmht_jax.channels.recordings.writing import encode_array
from mpmht_jax.core.documents import PathLike, sole_writer, write_atomically
from mpmht_jax.core.own_draws import keyed, keys_of_samples
from mpmht_jax.core.own_parts import ready
from mpmht_jax.core.tracing import pinned, traced
from mpmht_jax.detectors.detection import Detector, as_detection
from mpmht_jax.receiver.receiver import Receiver, detector_options
from mpmht_jax.receiver.scalings.context import BitContext, apply_scaling

_BLOCK_VECTORS = 4096


class DetectedFile(NamedTuple):
    """The `shape` of the LLRs written, and how many searches were `truncated` by a node budget."""

    shape: tuple[int, ...]
    truncated: int


def detect_file(
    source: PathLike | None,
    out: PathLike,
    detector: Detector,
    *,
    y: PathLike | None = None,
    h: PathLike | None = None,
    noise: PathLike | float | None = None,
    y_axes: str | None = None,
    h_axes: str | None = None,
    keep_zero_end: bool = False,
    scaling: Any = None,
    sionna_sign: bool = False,
    progress: Callable[[int, int], object] | None = None,
) -> DetectedFile:
    """Write the LLRs `[..., total bits]` of recorded vectors.

    Args:
        source: A .npz, .mat or HDF5 file that holds `y`, `h` and `noise`; None if each is given.
        out: A .npy file, or a .mat file (up to 2 GB) with the variable `llr`. It is replaced only
            once every vector is done.
        detector: Any detector.
        y: Where else `y` is: a variable of `source`, `FILE`, or `FILE:VARIABLE`.
        h: Likewise. It has the vector axes of `y`, of length 1 where shared, or is one matrix.
        noise: Likewise, or the variance σ² itself.
        y_axes: A letter per axis of `y`: `n` vectors, `r` antennas, `c` real and imaginary part.
        h_axes: The same with `t` for streams. Without both, the arrays must be `y[..., Nr]` and
            `h[..., Nr, Nt]`, with shapes that could not also have the antennas first.
        keep_zero_end: Accept a `y` or `h` that ends in zeros, as if it was never written.
        scaling: As for `Receiver`.
        sionna_sign: Write ln P(1)/P(0), as Sionna does, in place of ln P(0)/P(1).
        progress: Called with the vectors done and their total.
    """
    check_flag("sionna_sign", sionna_sign)
    receiver, out = Receiver(detector, scaling), user_path(out)
    capture = Capture(source, y, h, noise, y_axes, h_axes, keep_zero_end)
    if out.is_dir():
        raise ValueError(f"out={str(out)!r} is a folder; name a file, such as llr.npy")
    if out.exists() and any(out.samefile(user_path(path)) for path in capture.paths):
        raise ValueError(f"out={str(out)!r} is one of the inputs; write the LLRs to another file")
    count, truncated = len(capture), 0
    step = min(count, _BLOCK_VECTORS)

    def read(start: int) -> tuple[np.ndarray, np.ndarray]:
        # Repeating the last vector keeps one shape, and so one compilation.
        return capture.take(np.minimum(np.arange(start, start + step), count - 1))

    def blocks() -> Iterator[np.ndarray]:
        nonlocal truncated
        for start in range(0, count, step):
            llr, cut = (np.asarray(x)[: count - start] for x in detect(receiver, *read(start)))
            if not (finite := np.isfinite(llr).all(-1)).all():
                raise ValueError(
                    f"vector {start + finite.argmin()} (counted from 0) has no finite LLRs; check "
                    "that y, h and noise are in the same units"
                )
            truncated += int(cut.sum())
            yield -llr if sionna_sign else llr
            if progress is not None:
                progress(start + len(llr), count)

    detect = pinned(_detect, receiver, *read(0))
    result, _ = jax.eval_shape(partial(detect, receiver), *read(0))
    shape = (*capture.batch, result.shape[-1])
    with sole_writer(out, out.with_name(f".{out.name}.lock")):
        write_atomically({out: encode_array(out, "llr", shape, np.dtype(result.dtype), blocks())})
    return DetectedFile(shape, truncated)


@traced
def _detect(receiver: Receiver, y: jax.Array, h: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Scaled LLRs and truncation flags of vectors whose noise variance is 1."""
    options, streams = detector_options([receiver]), h.shape[-1]
    first, second = jax.random.split(keys_of_samples(y[None])[0])
    found = as_detection(ready(keyed(receiver.detector, first))(y, h, 1.0, **options))
    bits = getattr(receiver.detector, "bits_per_symbol", found.llr.shape[-1] // streams)
    context = BitContext.of(found, bits, h, jnp.ones(()))
    truncated = jnp.zeros(len(y), bool) if found.truncated is None else found.truncated
    if receiver.scaling is None:
        return found.llr, truncated
    return apply_scaling(
        keyed(receiver.scaling, second), found.llr, found.alpha, context
    ), truncated
