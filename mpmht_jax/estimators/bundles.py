"""Estimating each bundle of resource blocks on its own, since its neighbours have other precoders.

Bundles have the same statistics, as antennas do. So they become the antennas of one narrow slot.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.estimators.pilots import Pilots


def folded(pilots: Pilots) -> list[tuple[Pilots, np.ndarray]]:
    """For each width of bundle: their pilots as one slot's, and their subcarriers `[count, width]`.

    The first has the most pilots. Only the bundles at the band's edges can be narrower.
    """
    slot, sizes = pilots.slot, np.bincount(pilots.slot.bundles)
    if len(sizes) == 1:
        return [(pilots, np.arange(slot.subcarriers)[None])]
    starts, found = 12 * (np.cumsum(sizes) - sizes), []
    for size in np.unique(sizes).tolist():
        places = (starts[sizes == size, None] + np.arange(12 * size)).astype(np.int32)
        narrow = dataclasses.replace(slot, prbs=size, bundle="wideband")
        turn = narrow.sequence().repeat(2, 1)[:, None] / slot.sequence().repeat(2, 1)[:, places]
        y = pilots.y[:, places] * jnp.asarray(turn[..., None], pilots.y.dtype)
        found.append(
            (pilots._replace(y=jax.lax.collapse(y.swapaxes(1, 2), 2), slot=narrow), places)
        )
    return sorted(found, key=lambda group: -group[1].size)


def by_bundle(
    estimate: Callable[[Pilots], tuple[jax.Array, ...]], pilots: Pilots
) -> tuple[jax.Array, ...]:
    """What an estimator returns, from `estimate`, which knows nothing of bundles."""
    if not pilots.slot.bundles.any():
        return estimate(pilots)
    groups, pieces = folded(pilots), []
    results = [estimate(own) for own, _ in groups]
    for (h, variance, *_), (_, places) in zip(results, groups, strict=True):
        h = h.reshape(*h.shape[:2], len(places), -1, h.shape[-1]).swapaxes(1, 2)
        pieces.append((jax.lax.collapse(h, 1, 3), jnp.tile(variance, (1, len(places), 1))))
    whole = [jnp.concatenate(x, 1) for x in zip(*pieces, strict=True)]
    order = np.argsort(np.concatenate([places.ravel() for _, places in groups])).astype(np.int32)
    return *(whole if len(groups) == 1 else [x[:, order] for x in whole]), *results[0][2:]
