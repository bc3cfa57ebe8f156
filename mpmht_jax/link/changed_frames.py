"""The links whose frames differ from those of an earlier release, whose runs they cannot extend."""

import jax.numpy as jnp
import numpy as np

from mpmht_jax.channels.antennas import loading
from mpmht_jax.channels.kronecker import Kronecker
from mpmht_jax.channels.precoded import Precoded
from mpmht_jax.channels.protocols import HasResponse, HasSpread
from mpmht_jax.channels.recorded import Recorded
from mpmht_jax.channels.tdl import TDL
from mpmht_jax.estimators.least_squares import LeastSquares
from mpmht_jax.link.codes import Uncoded, keeps_order
from mpmht_jax.link.link import Link
from mpmht_jax.link.slot import SlotLink
from mpmht_jax.link.slot.rnti import free_rnti
from mpmht_jax.parts.abilities import offers


def corrections(link: Link) -> list[str]:
    """What has been corrected in the frames of `link`."""
    channel, unequal = link.channel, np.ptp(link.powers) > 0
    recorded = channel.normalize if isinstance(channel, Recorded) else None
    found = {
        "a code keeps its own bit order": any(
            keeps_order(u.code) and not isinstance(u.code, Uncoded) for u in link.users
        ),
        "imperfect CSI follows the channel's path loss": link.csi
        and recorded not in (None, "stream"),
        "the SNR allows for the users' unequal powers": unequal
        and (isinstance(channel, Precoded) or recorded in ("mean", "each")),
        "interference rejection keeps its precision": _rounding_was_noise(link),
        "3GPP's correlation has its diagonal loading": _is_loaded(link),
        "each user has an RNTI of its own, unless given rnti=1": isinstance(link, SlotLink)
        and any((free_rnti(user) or 1) > 1 for user in link.users),
        "least squares measures a spread that the channel does not state": _measures_spread(link),
    }
    return [reason for reason, applies in found.items() if applies]


def _is_loaded(link: Link) -> bool:
    match link.channel:
        case TDL(correlation=level) if isinstance(link, SlotLink):
            return any(loading(level, "uplink", link.rx, len(u.stream_bits)) for u in link.users)
        case TDL(correlation=level, direction=way) | Kronecker(level=str(level), direction=way):
            return bool(loading(level, way, link.rx, link.streams))
    return False


def _measures_spread(link: Link) -> bool:
    if not (isinstance(link, SlotLink) and isinstance(link.estimator, LeastSquares)):
        return False
    stated = offers(link.channel, HasSpread) and link.channel.spread() is not None
    return offers(link.channel, HasResponse) and not stated


def _rounding_was_noise(link: Link) -> bool:
    """Whether the margin of a factorised covariance added more than 0.02 dB to the noise."""
    if not (link.interference and link.interference.irc):
        return False
    margin = 2 * link.rx * jnp.finfo(jnp.result_type(float)).eps
    share = min(link.rx / (link.interference.samples or link.rx), 1)
    return bool(margin * 10 ** (link.interference.inr_db / 10) > 0.005 * share)
