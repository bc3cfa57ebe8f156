"""A stored array seen as a list of vectors or matrices, whatever the order of its axes."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpmht_jax.channels.recordings.opening import LabelledArray

_MEANINGS = {
    "n": "separate samples",
    "u": "users to pick from",
    "p": "paths",
    "s": "OFDM symbols of one frame",
    "f": "subcarriers of one frame",
    "r": "receive antennas",
    "t": "transmit streams",
    "c": "real and imaginary part",
}
_BLOCK_ENTRIES = 1 << 18
_BY_CHANCE = 1e-3


def with_axes(source: LabelledArray, count: int) -> np.ndarray:
    """Its array. MATLAB drops trailing axes of length 1, and gives a vector a second axis."""
    array = source.array
    if not source.matlab:
        return array
    while array.ndim > count and array.shape[-1] == 1:
        array = array[..., 0]
    array = array.reshape(array.shape + (1,) * (count - array.ndim))
    return array.reshape(-1) if count == 1 and array.size in array.shape else array


class Stack:
    """Reads items `[Nr]` or `[Nr, Nt]` by number, as complex128, without loading the others.

    Args:
        source: The array.
        axes: A letter for each of its axes. Axes with the same letter merge, the first slowest.
        argument: What the user calls `axes`.
        batch: The letters that count items, slowest first.
        item: The letters of an item's axes.
        strict: Whether a NaN or an infinity is an error.
        within: The most to take along each axis of the batch, such as what `written` returns.

    Attributes:
        batch: The lengths of the axes that count items.
        item: The shape of one item.
        lengths: The merged length for each letter.
    """

    def __init__(
        self,
        source: LabelledArray,
        axes: str | None,
        argument: str,
        batch: str,
        item: str,
        strict: bool = True,
        within: tuple[int, ...] = (),
    ) -> None:
        self.label, self._strict, letters = source.label, strict, batch + item + "c"
        array = with_axes(source, len(axes)) if isinstance(axes, str) else source.array
        if (
            not isinstance(axes, str)
            or len(axes) != array.ndim
            or not (set(item) <= set(axes) <= set(letters))
        ):
            fault = "is missing" if axes is None else f"is {axes!r}, which does not fit"
            raise ValueError(
                f"{self.label} has shape {source.array.shape} and {argument} {fault}; give one "
                f"letter for each axis, in order, with {' and '.join(item)} among them: "
                + ", ".join(f"{letter} for {_MEANINGS[letter]}" for letter in letters)
            )
        self._order = sorted(range(array.ndim), key=lambda axis: letters.index(axes[axis]))
        part: Any = (*map(slice, within), ...)
        self._array = array.transpose(self._order)[part]
        self._axes = [axes[axis] for axis in self._order]
        sizes = list(zip(self._axes, self._array.shape, strict=True))
        self.lengths = {letter: math.prod(n for a, n in sizes if a == letter) for letter in letters}
        if "c" in axes and (self.lengths["c"] != 2 or array.dtype.kind == "c"):
            raise ValueError(
                f"{self.label} is {array.dtype} with shape {array.shape}, but c in {argument}="
                f"{axes!r} needs real numbers and an axis of length 2"
            )
        self.batch = self._array.shape[: sum(map(axes.count, batch))]
        self.item = tuple(self.lengths[letter] for letter in item)

    def __len__(self) -> int:
        return math.prod(self.batch)

    @property
    def per_sample(self) -> int:
        """The items that belong to one user of one sample."""
        return math.prod(self.lengths.get(letter, 1) for letter in "sfp")

    def take(self, index: np.ndarray) -> np.ndarray:
        """The items `[len(index), *item]`."""
        place = np.unravel_index(index, (1, *self.batch))
        values = np.asarray(self._array[None][place])
        if self._strict and not np.isfinite(values).all():
            row, *within = np.argwhere(~np.isfinite(values))[0]
            found = np.array([axis[row] for axis in place[1:]] + within, int)
            raise ValueError(
                f"{self.label} holds {values[row, *within]} at index "
                f"{found[np.argsort(self._order)].tolist()} (counted from 0); remove or replace "
                "every NaN and infinity"
            )
        if self.lengths["c"] == 2:
            values = np.ascontiguousarray(values, np.float64).view(np.complex128)
        return values.astype(np.complex128, order="C").reshape(len(index), *self.item)

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """All numbers and their items, in order, a few megabytes at a time."""
        step = max(_BLOCK_ENTRIES // math.prod(self.item), 1)
        for start in range(0, len(self), step):
            index = np.arange(start, min(start + step, len(self)))
            yield index, self.take(index)

    def written(self) -> tuple[int, ...]:
        """`batch`, less any end that has more zeros than the outages before it explain.

        A file that was sized first and filled later looks so when its writer stopped early.
        """
        paths = self.lengths.get("p", 1)  # They come last, and may end in padding.
        if self.take(np.arange(len(self) - paths, len(self))).any():
            return self.batch
        live = np.concatenate([x.reshape(len(x), -1).any(1) for _, x in self.blocks()])
        axes = [letter for letter in self._axes[: len(self.batch)] if letter != "p"]
        live = np.asarray(live.reshape(*self.batch[: len(axes)], paths).any(-1))
        while (shorter := _without_zero_end(live, axes)) is not None:
            live = shorter
        return live.shape + self.batch[len(axes) :]

    def check_written(self, fix: str) -> None:
        """Refuse an end that seems never to have been written. `fix` says how to go on."""
        for letter, part, whole in zip(self._axes, self.written(), self.batch, strict=False):
            if part < whole:
                raise ValueError(
                    f"{self.label} ends in zeros after {part} of the {whole} entries along its "
                    f"axis {letter}, as if that end was never written; {fix}"
                )


def _without_zero_end(live: np.ndarray, axes: list[str]) -> np.ndarray | None:
    """`live` cut along the axis that ends in the most zeros; None if chance explains them."""
    ends = {
        axis: live.size - int(np.moveaxis(live, axis, 0).ravel()[::-1].argmax())
        for axis in range(live.ndim)
        if live.shape[axis] > 1
    }
    if not ends:
        return None
    axis = min(ends, key=ends.__getitem__)
    # One outage silences all symbols and subcarriers of its sample.
    together = math.prod(live.shape[i] for i in ends if i != axis and axes[i] in "sf")
    outages = 1 - live.sum() / (ends[axis] + 1)
    if outages ** ((live.size - ends[axis]) / together) >= _BY_CHANCE:
        return None
    return live.take(range(max(ends[axis] * live.shape[axis] // live.size, 1)), axis)
