"""Warnings for setups that run, but whose counts may not mean what the user thinks."""

import warnings
from typing import Any

import jax
import numpy as np
from scipy.special import stdtrit

from mpmht_jax.link.link import Link
from mpmht_jax.link.slot.slot_link import SlotLink
from mpmht_jax.link.transmission import Sent
from mpmht_jax.receiver.front_end import FrontEnd
from mpmht_jax.receiver.receiver import Lineup, reads_observation
from mpmht_jax.results.rows import Row
from mpmht_jax.signals.modulation import modulate

FLIPPED_SIGN = (
    "the likely cause is the sign of your own part's LLRs, which here are ln P(0)/P(1), the "
    "opposite of Sionna's"
)


def estimating(link: Link, lineup: Lineup) -> list[int]:
    """A receiver for each distinct front end whose estimator states how good its estimate is."""
    firsts = {i: lineup.receivers[i] for i in lineup.front_ends if isinstance(link, SlotLink)}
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
