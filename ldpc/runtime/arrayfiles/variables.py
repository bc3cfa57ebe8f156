"""What the readers of all formats share: choosing a variable, and limits on what it holds."""

import difflib
import math
import re
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from typing import IO, NamedTuple

import numpy as np

_HALVES = [("real", word) for word in ("imag", "img", "imaginary")]
_HALVES += [("re", "im"), ("r", "i"), ("i", "q")]


class HalfError(ValueError):
    """A variable's name says that it is the real or the imaginary part of a complex array."""


def are_halves(real: str, imaginary: str) -> bool:
    """Whether two names differ only in a word for these parts, in this order."""
    real, imaginary = real.lower(), imaginary.lower()
    return any(
        real[: found.start()] + other + real[found.end() :] == imaginary
        for own, other in _HALVES
        for found in re.finditer(own, real)
    )


class Wanted(NamedTuple):
    """The variable to read: `name` if given, else the file's only one, else `usual`.

    A `matrix` may also be sparse or logical. `limit` is the most bytes that it may unpack to.
    Unless it is wanted `alone`, one half of a complex array raises a `HalfError`.
    """

    name: str | None
    usual: str | None
    matrix: bool = False
    limit: int = 2**62
    alone: bool = True

    def check_size(self, size: int) -> None:
        """Require `size` bytes to be within the limit."""
        if size > self.limit:
            raise ValueError(
                f"it unpacks to more than the limit of {self.limit:,} bytes; save a sparse matrix"
            )

    def check_whole(self, name: str, neighbours: Iterable[str]) -> None:
        """Require that none of its `neighbours` be the other half of `name`, a step of the path."""
        for twin in () if self.alone else neighbours:
            if (first := are_halves(name, twin)) or are_halves(twin, name):
                own = self.name or name
                other = twin.join(own.rsplit(name, 1))
                both = f"{own}+{other}" if first else f"{other}+{own}"
                raise HalfError(
                    f"{own} is one half of a complex array, with {other}; name both, as {both}, "
                    f"or write {own}+0 if it is real and whole"
                )

    def choose(self, shapes: Mapping[str, tuple[int, ...] | None]) -> str:
        """Pick among the file's variables; a shape is None where it is not known."""
        name = self.usual if self.name is None else self.name
        if self.name is None and len(shapes) == 1:
            return next(iter(shapes))
        if name is not None and name in shapes:
            self.check_whole(name, [x for x in shapes if shapes[x] == shapes[name]])
            return name
        listed = [f"{key!r} {shape or ''}".strip() for key, shape in list(shapes.items())[:20]]
        held = ", ".join(listed) + (", ..." if len(shapes) > len(listed) else "")
        if not shapes:
            raise ValueError("it holds no variables")
        if name is None:
            raise ValueError(f"it holds several variables: {held}; name the one to read")
        folded = {key.lower(): key for key in shapes}
        close = difflib.get_close_matches(name.lower(), folded, n=1)
        hint = f" (did you mean {folded[close[0]]!r}?)" if close else ""
        raise ValueError(f"it has no variable {name!r}{hint}; name one of {held}")


def check_variable(variable: object) -> None:
    """Require a name or None, before any file can be blamed."""
    if not isinstance(variable, str | None):
        raise ValueError(f"variable={variable!r:.60} is not allowed; give an array's name as text")


def check_starts(starts: np.ndarray, entries: int) -> None:
    """Check where a sparse matrix's rows or columns start: SciPy crashes on wrong places."""
    if starts[0] != 0 or starts[-1] > entries or (starts[1:] < starts[:-1]).any():
        raise IndexError("a sparse matrix points outside its entries")


def scratch_file(size: int) -> IO[bytes]:
    """An unnamed temporary file for `size` bytes, gone once the last memory map of it is."""
    folder = tempfile.gettempdir()
    # A memory map that fills the disk ends the process instead of raising an error.
    if size > shutil.disk_usage(folder).free:
        raise ValueError(
            f"it unpacks to {size / 1e9:.3g} GB, more than is free in {folder}; point TMPDIR at "
            "a larger disk, or save the array uncompressed"
        )
    return tempfile.TemporaryFile()


def scratch_array(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array in such a file, which may be larger than memory."""
    with scratch_file(math.prod(shape) * dtype.itemsize) as scratch:
        return np.memmap(scratch, dtype, "w+", shape=shape)
