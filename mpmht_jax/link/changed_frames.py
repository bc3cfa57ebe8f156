"""The links whose frames differ from those of release 0.1, whose runs they cannot extend."""

import jax.numpy as jnp
import numpy as np

from mpmht_jax.channels.precoded import Precoded
from mpmht_jax.channels.recorded import Recorded
from mpmht_jax.link.codes import Uncoded, keeps_order
from mpmht_jax.link.link import Link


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
    }
    return [reason for reason, applies in found.items() if applies]


def _rounding_was_noise(link: Link) -> bool:
    """Whether the margin of a factorised covariance added more than 0.02 dB to the noise."""
    if not (link.interference and link.interference.irc):
        return False
    margin = 2 * link.rx * jnp.finfo(jnp.result_type(float)).eps
    loading = min(link.rx / (link.interference.samples or link.rx), 1)
    return bool(margin * 10 ** (link.interference.inr_db / 10) > 0.005 * loading)
