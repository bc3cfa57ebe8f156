"""A stored array seen as a list of vectors or matrices, whatever the order of its axes."""

import math
import warnings
from collections.abc import Iterator

import numpy as np

from mpmht_jax.recordings.opening import LabelledArray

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
        self.lengths = {
            letter: math.prod(n for n, a in zip(array.shape, axes, strict=True) if a == letter)
            for letter in letters
        }
        if "c" in axes and (self.lengths["c"] != 2 or array.dtype.kind == "c"):
            raise ValueError(
                f"{self.label} is {array.dtype} with shape {array.shape}, but c in {argument}="
                f"{axes!r} needs real numbers and an axis of length 2"
            )
        order = sorted(range(array.ndim), key=lambda axis: letters.index(axes[axis]))
        self._array, self._order = array.transpose(order), order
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
        """All numbers and their items, in order, a few megabytes at a time.

        It warns if they end in more zeros than the outages before them explain: a file that was
        sized first and filled later looks so when its writer stopped early.
        """
        step = max(_BLOCK_ENTRIES // math.prod(self.item), 1)
        live = end = 0
        for start in range(0, len(self), step):
            index = np.arange(start, min(start + step, len(self)))
            yield index, (items := self.take(index))
            found = index[items.reshape(len(index), -1).any(1)]
            live, end = live + len(found), int(found.max(initial=end - 1)) + 1
        outages, samples = 1 - live / (end + 1), (len(self) - end) / self.per_sample
        if "p" in self.lengths:  # The last sample's paths may end in padding.
            samples = math.floor(samples)
        if outages**samples < _BY_CHANCE:
            warnings.warn(
                f"the last {len(self) - end} of the {len(self)} matrices of {self.label} are all "
                "zero, and count as outages; if they were never written, remove them",
                stacklevel=2,
            )
