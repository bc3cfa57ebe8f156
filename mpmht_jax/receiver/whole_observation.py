"""Calling a detector that takes the whole observation, such as a network over a slot's grid."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from mpmht_jax.detectors.detection import Detection
from mpmht_jax.grid.mapping import as_grid, data_of
from mpmht_jax.link.link import Link
from mpmht_jax.link.observation import Observation
from mpmht_jax.link.slot import SlotLink
from mpmht_jax.parts.own import ready
from mpmht_jax.receiver.detector_output import checked_detection


def detect_whole(seen: Observation, link: Link, detector: Any, **options: Any) -> Detection:
    """What `detector` finds, laid out as `[frames, draws, held, ...]`.

    Its LLRs, and the priors that it gets, have the place of each sample: `[*y.shape[:-1], bits]`.
    """
    slot = link.slot if isinstance(link, SlotLink) else None
    if slot and (prior := options.get("prior")) is not None:
        none = jnp.zeros((len(slot.dmrs_symbols), slot.subcarriers, prior.shape[-1]), prior.dtype)
        options["prior"] = jax.vmap(lambda x: as_grid(slot, x[:, 0], none))(prior)
    found = checked_detection(ready(detector)(seen, **options), seen.y, link)
    if slot is None:
        return found
    return jax.tree.map(lambda x: jax.vmap(partial(data_of, slot))(x)[:, :, None], found)
