"""Training at a low BLER: decode many frames, and spend gradients on those near failure."""

import functools
import math
from typing import Any

import jax
import numpy as np

from mpmht_jax.execution.devices import on_every_device
from mpmht_jax.frames.loss import frame_losses
from mpmht_jax.link.link import Link
from mpmht_jax.parts.tracing import LINKS_KEPT, traced
from mpmht_jax.receiver.receiver import Lineup
from mpmht_jax.training.gradient import keys_and_snrs

_FAILING = 0.1  # About this share of a batch then fails, and the rest come close.
_BY_CHANCE = 0.05  # This share of a batch is drawn whatever its loss, which bounds the weights.


def frames_per_step(batch: int, target_bler: float) -> int:
    """How many frames are decoded to find a `batch` that is worth its gradients."""
    return batch * math.ceil(_FAILING / target_bler)


@functools.partial(traced, keep=LINKS_KEPT)
def screen(
    addresses: Any, link: Link, lineup: Lineup, snr_range: tuple[float, float], unroll: int | None
) -> jax.Array:
    """The smooth block error `[groups, group, receivers]` of `addresses[groups, group, 5]`."""

    def of_group(addresses: jax.Array) -> jax.Array:
        keys, snr_db = keys_and_snrs(addresses, snr_range)
        return frame_losses(keys, link, lineup, snr_db, "decoder", unroll).T

    return on_every_device(functools.partial(jax.lax.map, of_group))(addresses)


def chosen(losses: np.ndarray, batch: int, offset: float) -> tuple[np.ndarray, np.ndarray]:
    """`batch` of the frames with `losses[frames, receivers]`, and a share for each.

    Over an `offset` that is uniform in [0, 1), any sum with these shares is on average the mean
    over all frames. A frame's chance follows the gradient of the smooth block error.
    """
    gradients = np.nan_to_num(np.float64(losses) * (1 - losses), nan=1).sum(1) + 1e-30
    chances = (1 - _BY_CHANCE) * gradients / gradients.sum() + _BY_CHANCE / len(gradients)
    index = np.searchsorted(np.cumsum(chances)[:-1], (np.arange(batch) + offset) / batch)
    return index, 1 / (len(gradients) * batch * chances[index])
