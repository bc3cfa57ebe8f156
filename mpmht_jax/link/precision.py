"""Where single precision ends."""

import math
import warnings

import jax.numpy as jnp
import numpy as np

from ldpc.runtime.internals import is_traced
from mpmht_jax.channels.protocols import HasMeanPower
from mpmht_jax.estimators.adaptive import AdaptiveWiener
from mpmht_jax.estimators.wiener import Wiener, least_noise
from mpmht_jax.link.link import Link, by_channel
from mpmht_jax.link.slot import SlotLink
from mpmht_jax.parts.abilities import offers

# The detectors cannot tell noise below −114 dB of the largest entry from their own rounding.
SINGLE_LIMIT_DB = 100


def resolution_db(link: Link) -> float:
    """The highest SNR that float32 serves."""
    if not (isinstance(link, SlotLink) and isinstance(link.estimator, Wiener | AdaptiveWiener)):
        return SINGLE_LIMIT_DB
    # The strongest CDM group has the least noise beside its power. Traced powers may be anything.
    offsets = [link.slot.cover(port)[0] for port in link.slot.stream_ports(link.streams)]
    powers = link.powers
    share = 1 if is_traced(powers) else np.bincount(offsets, powers).max() / link.streams
    floor = least_noise(link.estimator.prbs, link.slot) * np.finfo(np.float32).eps * share
    return -10 * math.log10(link.slot.pilot_energy * floor)


def exceeds_precision(link: Link, snr_db: float, limit_db: float | None = None) -> bool:
    """Whether rounding would add to the noise, and so fail a weak user or a poor channel."""
    if jnp.result_type(float) != jnp.float32:
        return False
    channels = (alone.channel for alone in by_channel(link))
    power = max(x.mean_power if offers(x, HasMeanPower) else 1 for x in channels)
    return snr_db + 10 * math.log10(power) > (limit_db or resolution_db(link))


def warn_of_rounding(link: Link, snr_db: float) -> None:
    """Tell the user, where we cannot change the precision for them."""
    warnings.warn(
        f"snr_db={snr_db:g} is beyond the {resolution_db(link):.3g} dB that float32 resolves on "
        "this link, so errors may come from rounding; run it inside jax.enable_x64(True)",
        stacklevel=4,
    )
