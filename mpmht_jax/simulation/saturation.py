"""Refusing an SNR at which the default widths of the integer detector would decide the result."""

from typing import Any, Protocol

import jax
import numpy as np

from mpmht_jax.link.keys import frame_keys
from mpmht_jax.link.link import Link, frame_bytes
from mpmht_jax.link.transmission import send
from mpmht_jax.parts.abilities import offers
from mpmht_jax.parts.tracing import traced
from mpmht_jax.receiver.front_end import view_of
from mpmht_jax.receiver.receiver import Receiver

_VECTORS, _MOST_FRAMES, _MOST_BYTES = 4096, 256, 2**27
# The words begin to run short near 50 dB. The margin is for large arrays and strong draws.
_SAFE_DB = 30
# A stream's squared errors may rise by this share, which costs about 0.1 dB. Below the second
# number, its LLRs are as good as certain.
_MOST_RISE, _CERTAIN = 0.03, 1e-5


class Rounds(Protocol):
    """A detector in fixed point that promises the results of an `unrounded` one."""

    @property
    def unrounded(self) -> Any: ...


def check_default_widths(link: Link, receiver: Receiver, snr_db: float) -> None:
    """Require that widths which nobody chose detect every stream as well as floating point."""
    fixed = receiver.detector
    if snr_db <= _SAFE_DB or not offers(fixed, Rounds):
        return
    bits, y, h, noise = _some_vectors(link, receiver, snr_db)
    detectors = receiver.detector, fixed.unrounded
    rounded, exact = (_squared_errors(x(y, h, noise).llr, bits) for x in detectors)
    excess = rounded - (1 + _MOST_RISE) * exact
    for stream, each in enumerate(np.hsplit(excess, np.cumsum(link.stream_bits)[:-1])):
        loss = each.mean(1)
        if loss.mean() - 3 * loss.std() / len(loss) ** 0.5 > _CERTAIN:
            raise ValueError(
                f"at {snr_db:g} dB, the 16-bit words of mpmht-fixed cannot hold both the whole "
                f"channel and stream {stream}, whose LLRs suffer; use mpmht or a lower SNR, or "
                "state metric_bits=16 to measure what these widths give"
            )


def _squared_errors(llr: jax.Array, bits: np.ndarray) -> np.ndarray:
    """The squared probability `[vectors, total bits]` that `llr` gives to the bit not sent."""
    return (bits - (1 - np.tanh(np.reshape(llr, bits.shape) / 2)) / 2) ** 2


def _some_vectors(link: Link, receiver: Receiver, snr_db: float) -> tuple[np.ndarray, ...]:
    """Bits, y, h and noise. A channel may hold for a whole frame, so each frame gives a few."""
    frames = int(np.clip(_MOST_BYTES // frame_bytes(link), 1, _MOST_FRAMES))
    bits, frame = jax.device_get(_frames(frame_keys(0, frames), link, receiver, snr_db))
    places = np.unique(np.linspace(0, link.vectors - 1, _VECTORS // frames).astype(int))
    draw, place = np.divmod(places, frame.y.shape[2])
    noise = np.broadcast_to(frame.noise, frame.h.shape[:3])
    bits = bits[:, places].reshape(-1, bits.shape[-1])
    return bits, frame.y[:, draw, place], frame.h[:, draw, 0], noise[:, draw, 0]


@traced
def _frames(keys: jax.Array, link: Link, receiver: Receiver, snr_db: float) -> tuple[Any, Any]:
    sent, seen = send(keys, link, snr_db)
    return sent.bits, view_of(seen, link, receiver)
