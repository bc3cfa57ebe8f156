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
    """The data resource elements `[vectors, ...]` of a whole grid, or of its data symbols alone."""
    if slot.cdm_groups == 2:
        symbols = rows(grid, slot.data_symbols) if len(grid) == slot.symbols else grid
        return jax.lax.collapse(symbols, 0, 2)
    return jnp.concatenate([x[1::2] if i in slot.dmrs_symbols else x for i, x in enumerate(grid)])


def as_grid(slot: Allocation, data: jax.Array, pilots: jax.Array) -> jax.Array:
    """The grid of `data[vectors, ...]`, and elsewhere `pilots[DMRS symbols, subcarriers, ...]`."""
    if slot.cdm_groups == 2:
        both = jnp.concatenate([data.reshape(-1, *pilots.shape[1:]), pilots])
        return rows(both, np.argsort(slot.data_symbols + slot.dmrs_symbols).tolist())
    counts = [slot.subcarriers // (1 + (i in slot.dmrs_symbols)) for i in range(slot.symbols)]
    symbols = jnp.split(data, np.cumsum(counts)[:-1].tolist())
    for i, row in zip(slot.dmrs_symbols, pilots, strict=True):
        symbols[i] = jnp.stack([row[::2], symbols[i]], axis=1).reshape(row.shape)
    return jnp.stack(symbols)
