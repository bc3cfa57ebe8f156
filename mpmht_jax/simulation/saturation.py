"""Telling the user that the words of a fixed-point detector are too narrow for a run."""

import warnings
from collections.abc import Sequence
from typing import Protocol

import jax
import numpy as np
from jax.typing import ArrayLike

from mpmht_jax.link.keys import frame_keys
from mpmht_jax.link.link import Link, frame_bytes
from mpmht_jax.link.transmission import observe
from mpmht_jax.parts.abilities import offers
from mpmht_jax.parts.tracing import traced
from mpmht_jax.receiver.front_end import view_of
from mpmht_jax.receiver.receiver import Receiver
from mpmht_jax.results.results import Results

_VECTORS, _MOST_FRAMES, _MOST_BYTES = 1024, 256, 2**27
_OFTEN = 0.1


class Saturates(Protocol):
    """A detector in fixed point, which can tell the vectors that outgrow its words."""

    def may_saturate(self, snr_db: float) -> bool: ...

    def saturated(self, y: ArrayLike, h: ArrayLike, noise: ArrayLike) -> jax.Array: ...


def warn_of_saturation(link: Link, receivers: Sequence[Receiver], results: Results) -> None:
    """Look at some vectors at the highest SNR of each detector that can saturate."""
    for receiver, name in zip(receivers, results.names, strict=True):
        snrs = [row.snr_db for row in results.rows if row.receiver == name]
        if (
            snrs
            and offers(receiver.detector, Saturates)
            and receiver.detector.may_saturate(max(snrs))
        ):
            vectors = _some_vectors(link, receiver, max(snrs))
            if (share := np.mean(receiver.detector.saturated(*vectors))) > _OFTEN:
                warnings.warn(
                    f"at {max(snrs):g} dB, {share:.0%} of the vectors saturate the words of "
                    f"{name}, which makes their LLRs too small; give it more bits, or fewer after "
                    "the point",
                    stacklevel=3,
                )


def _some_vectors(link: Link, receiver: Receiver, snr_db: float) -> tuple[np.ndarray, ...]:
    """y, h and the noise. A channel may hold for a whole frame, so many frames give a few each."""
    frames = int(np.clip(_MOST_BYTES // frame_bytes(link), 1, _MOST_FRAMES))
    # As an array, the SNR is not warned of for float32's sake. The run has seen to that.
    seen = observe(frame_keys(0, frames), link, np.asarray(snr_db))
    frame = jax.device_get(traced(view_of)(seen, link, receiver))
    places = np.linspace(0, link.vectors - 1, _VECTORS // frames).astype(int)
    draw, place = np.divmod(places, frame.y.shape[2])
    noise = np.broadcast_to(frame.noise, frame.h.shape[:3])
    return frame.y[:, draw, place], frame.h[:, draw, 0], noise[:, draw, 0]
