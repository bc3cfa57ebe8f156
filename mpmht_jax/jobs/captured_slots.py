"""Received grids, from memory or from a file, checked against the slot that they should hold."""

import dataclasses
import os
import warnings
from typing import Any

import numpy as np

from mpmht_jax.channels.recordings.capture import locate
from mpmht_jax.channels.recordings.opening import checked_array, open_array
from mpmht_jax.channels.recordings.stack import Stack
from mpmht_jax.link.slot.allocation import Allocation
from mpmht_jax.link.slot.cutting import cut, fitting_axes, misfit
from mpmht_jax.receiver.estimators.pilot_search import has_pilots, other_positions, other_sequence

_HINTS = "number, n_id, n_scid, first_prb, prbs and ports"


class CapturedSlots:
    """Grids that are read one at a time. The arguments are those of `decode_grid`.

    Attributes:
        batch: The shape over which the slots lie.
        antennas: Nr.
        axes: The letters that were given or found.
    """

    def __init__(self, y: Any, axes: str | None, slot: Allocation, consecutive: bool) -> None:
        if isinstance(y, str | os.PathLike):
            source = open_array(*locate("y", y, None), usual="y")
        else:
            source = checked_array(np.asarray(y), "y")
        shape = source.array.shape
        if axes is None and source.array.dtype.kind != "c":
            raise ValueError(
                f"{source.label} holds {source.array.dtype}; give complex numbers, or name the "
                "axis of the real and imaginary parts with a c in axes, as in sfrc"
            )
        axes = fitting_axes(slot, shape) if axes is None else str(axes).lower()
        self.axes = axes
        self._stack = Stack(source, axes, "axes", "n", "sfr" if "r" in axes else "sf")
        self._slot, self._consecutive, self._label = slot, consecutive, source.label
        self.batch, self.antennas = self._stack.batch, self._stack.lengths.get("r", 1)
        if fault := misfit(slot, *self._stack.item[:2]):
            raise ValueError(
                f"{source.label} has shape {shape}, which with axes={axes} is {fault}. For another "
                "order give axes: s symbols, f subcarriers, r antennas, n slots"
            )

    def __len__(self) -> int:
        return len(self._stack)

    def check(self, streams: int) -> None:
        """Refuse grids whose pilots fit other options, and warn of those that show none."""
        lacking, placed = [], False
        for index in range(len(self)):
            slot, grid, _ = self._read(index)
            if not (found := has_pilots(slot, streams, grid)):
                lacking.append(index)
            # A search takes a second, and what is wrong for one slot is wrong for the next.
            if (found and not placed) or lacking == [index]:
                better = other_positions(slot, streams, grid)
                if better := better or ({} if found else other_sequence(slot, streams, grid)):
                    raise ValueError(self._mismatch(index, slot, better))
            placed |= found
        if lacking:
            warnings.warn(
                f"no pilots stand out in {self._name(lacking[0])}"
                + f" or in {len(lacking) - 1} more" * (len(lacking) > 1)
                + f"; the signal is too weak, or one of {_HINTS} is wrong",
                stacklevel=3,
            )

    def take(self, index: int) -> tuple[np.ndarray, float]:
        """The allocation `[symbols, subcarriers, Nr]` over its largest magnitude, and that.

        Its pilots are turned into those of the first slot, so that one program serves all.
        """
        slot, grid, unit = self._read(index)
        y = cut(slot, grid)
        turn = (self._slot.sequence() / slot.sequence())[..., None]
        for offset in range(slot.cdm_groups):
            y[list(slot.dmrs_symbols), offset::2] *= turn
        return y, unit

    def _read(self, index: int) -> tuple[Allocation, np.ndarray, float]:
        number = (self._slot.number + index * self._consecutive) % (10 * self._slot.scs // 15)
        slot = dataclasses.replace(self._slot, number=number)
        grid = np.atleast_3d(self._stack.take(np.array([index]))[0])
        unit = abs(cut(slot, grid)).max() or abs(grid).max()
        if not unit:
            raise ValueError(f"{self._name(index)} is all zero; give a grid that was received")
        live = cut(slot, grid) != 0
        if live.any() and not (live[-1].any() and live[:, -1].any()):
            raise ValueError(
                f"{self._name(index)} ends in zeros, as if that end was never written; save only "
                "whole slots, or give the slot the symbols and prbs that were received"
            )
        return slot, grid / unit, unit

    def _name(self, index: int) -> str:
        return f"slot {index} (counted from 0) of {self._label}" if self.batch else self._label

    def _mismatch(self, index: int, slot: Allocation, better: dict[str, Any]) -> str:
        start = f"the pilots of {self._name(index)} do not match"
        if "conjugate" in better:
            return f"{start}, but their conjugates do; conjugate the grid, or swap I and Q"
        if index and better == {"number": (slot.number + index) % (10 * slot.scs // 15)}:
            return f"{start} number={slot.number}; if the slots follow each other, set consecutive"
        given, found = (
            ", ".join(f"{name}={values[name]}" for name in better)
            for values in (vars(slot), better)
        )
        return f"{start} {given}, but do match {found}; change the slot's options"
