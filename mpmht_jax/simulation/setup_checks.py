"""Checks on setups that run, but whose counts may not mean what the user thinks."""

import warnings
from typing import Any, Protocol

import jax
import numpy as np
from scipy.special import stdtrit

from mpmht_jax.core.part import offers
from mpmht_jax.core.tracing import traced
from mpmht_jax.link.keys import frame_keys
from mpmht_jax.link.link import Link, frame_bytes
from mpmht_jax.link.slot.slot_link import SlotLink
from mpmht_jax.link.transmission import Sent, send
from mpmht_jax.receiver.front_end import FrontEnd, view_of
from mpmht_jax.receiver.receiver import Receiver, ReceiverBank, reads_observation
from mpmht_jax.signals.modulation import modulate
from mpmht_jax.simulation.results.rows import Row

FLIPPED_SIGN = (
    "the likely cause is the sign of your own part's LLRs, which here are ln P(0)/P(1), the "
    "opposite of Sionna's"
)
_VECTORS, _MOST_FRAMES, _MOST_BYTES = 4096, 256, 2**27
# The words begin to run short near 50 dB. The margin is for large arrays and strong draws.
_SAFE_DB = 30
# A stream's squared errors may rise by this share, which costs about 0.1 dB. Below the second
# number, its LLRs are as good as certain.
_MOST_RISE, _CERTAIN = 0.03, 1e-5


def estimating(link: Link, bank: ReceiverBank) -> list[int]:
    """A receiver for each distinct front end whose estimator states how good its estimate is."""
    firsts = {i: bank.receivers[i] for i in bank.front_ends if isinstance(link, SlotLink)}
    return [
        i
        for i, receiver in firsts.items()
        if FrontEnd.of(link, receiver).estimator is not None
        and not reads_observation(receiver.detector)
    ]


def residual_power(sent: Sent, view: Any, link: Link) -> jax.Array:
    """What the estimate leaves of each frame's samples, over the noise that is stated."""
    x = modulate(sent.bits, link.bits_per_symbol).astype(view.y.dtype)
    residual = view.y - (view.h * x[:, :, None, None]).sum(-1)
    return (abs(residual) ** 2 / view.noise[..., None]).mean((1, 2, 3))


def warn_of_misstated_variance(residuals: np.ndarray, snr_db: float) -> None:
    """Warn if the `residual_power` of some frames is plainly not 1. A skipped front end has NaN."""
    ratio, freedom = residuals.mean(), len(residuals) - 1
    doubt = stdtrit(freedom, 0.99) * residuals.std() / freedom**0.5 if freedom else np.inf
    if ratio - doubt > 2 or ratio + doubt < 0.5:
        warnings.warn(
            f"at {snr_db:g} dB the noise and the estimator's error are {ratio:.2g} times the "
            "variance that it states, so its assumptions do not hold and the LLRs are off. Check "
            "its delay spread and Doppler shift, that no path comes before delay 0, and that the "
            "channel has the power that it states",
            stacklevel=6,
        )


def warn_of_flipped_sign(row: Row) -> None:
    """No receiver is worse than a guess, unless its LLRs have the other sign."""
    if row.ber_low > 0.52 and not row.invalid_frames:
        warnings.warn(f"{row.receiver} gets most bits wrong; {FLIPPED_SIGN}", stacklevel=5)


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
