"""Finding a slot's allocation in a received grid, which may hold a whole carrier."""

import itertools

import numpy as np

from mpmht_jax.channels.grid import SYMBOLS_PER_SLOT
from mpmht_jax.link.slot.allocation import Allocation


def cut(slot: Allocation, grid: np.ndarray) -> np.ndarray:
    """The allocation in `grid[..., symbols, subcarriers, Nr]`. A carrier begins at point A."""
    symbols, subcarriers = grid.shape[-3:-1]
    if fault := misfit(slot, symbols, subcarriers):
        raise ValueError(f"the grid has {fault}")
    row = slot.first_symbol * (symbols > slot.symbols)
    column = 12 * slot.first_prb * (subcarriers > slot.subcarriers)
    return grid[..., row : row + slot.symbols, column : column + slot.subcarriers, :]


def misfit(slot: Allocation, symbols: int, subcarriers: int) -> str:
    """Why a grid of this size holds neither the allocation alone nor its carrier, if so."""
    if symbols not in (slot.symbols, SYMBOLS_PER_SLOT):
        fix = f"set symbols={symbols}" if symbols < SYMBOLS_PER_SLOT else "give each slot its own"
        return f"{symbols} symbols, but the slot has symbols={slot.symbols}; {fix}"
    if subcarriers % 12:
        return (
            f"{subcarriers} subcarriers, which are no whole resource blocks; remove the guard "
            f"bands and any DC gap, since prbs={slot.prbs} takes {slot.subcarriers}"
        )
    if subcarriers != slot.subcarriers and subcarriers < 12 * (slot.first_prb + slot.prbs):
        return (
            f"{subcarriers} subcarriers, too few for prbs={slot.prbs} from first_prb="
            f"{slot.first_prb}; if it holds the allocation alone, set prbs={subcarriers // 12}"
        )
    return ""


def fitting_axes(slot: Allocation, shape: tuple[int, ...]) -> str:
    """The letters of a grid's axes, if only one order of the last three fits; else the usual."""
    item = "sfr"[: len(shape)] if len(shape) > 1 else "sfr"

    def fits(order: tuple[str, ...]) -> bool:
        lengths = dict(zip(order[::-1], shape[::-1], strict=False))
        return not misfit(slot, lengths.get("s", 0), lengths.get("f", 0))

    fitting = list(filter(fits, itertools.permutations(item)))
    return "n" * (len(shape) - 3) + ("".join(fitting[0]) if len(fitting) == 1 else item)
