"""The front end on one slot."""

import jax
import jax.numpy as jnp

from mpmht_jax.estimators.pilots import Pilots
from mpmht_jax.grid.mapping import data_of, rows
from mpmht_jax.link.observation import Observation, SlotGenie
from mpmht_jax.link.slot.air import stated_spread
from mpmht_jax.link.slot.slot_link import SlotLink
from mpmht_jax.parts.own import ready
from mpmht_jax.receiver.vectors import Vectors


def slot_vectors(link: SlotLink, seen: Observation) -> Vectors:
    """Its data resource elements, each with the channel's estimate and that estimate's error."""
    slot, (grid, noise, genie) = link.slot, seen
    assert isinstance(genie, SlotGenie)
    y = data_of(slot, grid)[:, None]
    if link.estimator is None:
        return Vectors(y, data_of(slot, genie.h)[:, None], noise.reshape(1, 1))
    powers = jnp.asarray(link.powers, noise.dtype) * (1 if genie.gains is None else genie.gains)
    pilots = Pilots(rows(grid, slot.dmrs_symbols), noise, powers, slot, stated_spread(link))
    h, variance = _estimated(link, pilots)
    return Vectors(y, jax.lax.collapse(h, 0, 2)[:, None], noise + variance.sum(-1).reshape(-1, 1))


def _estimated(link: SlotLink, pilots: Pilots) -> tuple[jax.Array, jax.Array]:
    found = ready(link.estimator)(pilots)
    grid = (len(link.slot.data_symbols), link.slot.subcarriers)
    wanted = [(*grid, link.rx, link.streams), (*grid, link.streams)]
    if (shapes := [jnp.shape(x) for x in jax.tree.leaves(found)]) != wanted:
        raise ValueError(
            f"estimator returned the shapes {shapes}; return h and its variance, {wanted}"
        )
    return found[0].astype(pilots.y.dtype), found[1].astype(pilots.noise.dtype)
