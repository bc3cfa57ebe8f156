"""Between a slot's grid `[symbols, subcarriers, ...]` and its data and pilots."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.grid.allocation import Allocation


def rows(grid: jax.Array, symbols: Sequence[int]) -> jax.Array:
    """`grid[symbols]`, as slices, which a compiler fuses where it would not fuse a gather."""
    runs = np.split(symbols, np.flatnonzero(np.diff(symbols) != 1) + 1)
    return jnp.concatenate([grid[run[0] : run[-1] + 1] for run in runs])


def data_of(slot: Allocation, grid: jax.Array) -> jax.Array:
    """The data resource elements `[vectors, ...]` of a grid."""
    return jax.lax.collapse(rows(grid, slot.data_symbols), 0, 2)


def as_grid(slot: Allocation, data: jax.Array, pilots: jax.Array) -> jax.Array:
    """The grid with `data[vectors, ...]` and `pilots[DMRS symbols, subcarriers, ...]`."""
    both = jnp.concatenate([data.reshape(-1, *pilots.shape[1:]), pilots])
    return rows(both, np.argsort(slot.data_symbols + slot.dmrs_symbols).tolist())
