"""The counted block error rate, and its gradient from paired differences on the same frames."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from mpmht_jax.core.devices import on_every_device
from mpmht_jax.core.tracing import LINKS_KEPT, traced
from mpmht_jax.link.link import Link
from mpmht_jax.receiver.receiver import ReceiverBank
from mpmht_jax.simulation.run_frame import try_frames
from mpmht_jax.training.coordinates import Coordinates
from mpmht_jax.training.gradient import keys_and_snrs

MOST_NUMBERS = 32
_WIDTH = 0.25  # in a coordinate, so about a quarter of a weight
_WIDENINGS = 3


def check_size(weights: dict[str, Any]) -> None:
    """Refuse weights whose differences would take longer than a gradient, and be noisier."""
    count = sum(x.size * (1 + jnp.iscomplexobj(x)) for x in weights.values())
    if count > MOST_NUMBERS:
        raise ValueError(
            f"loss='bler' counts every frame twice for each of {count:,} numbers, and its limit is "
            f"{MOST_NUMBERS}; use loss='decoder' or 'cross-entropy', or name fewer in learn="
        )


def transmissions(outcome: Any) -> tuple[Any, Any]:
    """How often each block was sent and how often in vain, each `[..., receivers, users]`."""
    failed = outcome.block_errors.astype("int32")
    if not hasattr(outcome, "slots"):
        return 0 * failed + 1, failed
    return outcome.slots, outcome.slots - outcome.delivered.astype("int32")


@functools.partial(traced, keep=LINKS_KEPT)
def count_failures(
    frames: tuple[Any, Any], link: Link, bank: ReceiverBank, snr_range: tuple[float, float]
) -> jax.Array:
    """The sums `[devices, 2, receivers, users]` of `transmissions` over `dealt` frames."""

    def of_group(group: tuple[jax.Array, jax.Array]) -> jax.Array:
        keys, snr_db = keys_and_snrs(group[0], snr_range)
        counts = jnp.stack(transmissions(try_frames(keys, link, bank, snr_db).outcome), 1)
        return jnp.where((group[1] > 0)[:, None, None, None], counts, 0).sum(0)

    return on_every_device(lambda x: jax.lax.map(of_group, x).sum(0, keepdims=True))(frames)


def paired_gradient(
    rate: Callable[[dict[str, Any]], float], coordinates: Coordinates, params: Any
) -> tuple[float, Any]:
    """The mean of `rate(weights)` around `params`, and its gradient in them.

    Where both sides fail alike, as between two steps of a quantiser or where all blocks fail, it
    looks further out. From 0 it then looks only upwards, since most ranges end there.
    """
    centre, rebuild = ravel_pytree(params)
    units = [np.eye(len(centre), dtype=centre.dtype)]
    if jnp.iscomplexobj(centre):
        marks = jax.tree.map(lambda x: jnp.full_like(x, jnp.iscomplexobj(x)), params)
        units.append(1j * units[0][np.asarray(ravel_pytree(marks)[0]) != 0])
    gradient, rates = np.zeros(len(centre), centre.dtype), []
    for direction in np.concatenate(units):
        for width in _WIDTH * 2.0 ** np.arange(_WIDENINGS + 1):
            back = width if width == _WIDTH or np.vdot(direction, centre) else 0
            ends = (rebuild(centre + (x * direction).astype(centre.dtype)) for x in (width, -back))
            above, below = (rate(coordinates.weights(end)) for end in ends)
            rates += [above, below] * bool(width == _WIDTH)
            if above != below or not above:
                break
        gradient += (above - below) / (width + back) * direction
    return float(np.mean(rates)), rebuild(jnp.asarray(gradient))
