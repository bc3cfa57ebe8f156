"""What the readers of all formats share: choosing a variable, and limits on what it holds."""

import difflib
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Mapping
from typing import IO, NamedTuple

import numpy as np

HALVES = [("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q")]


class Wanted(NamedTuple):
    """The variable to read: `name` if given, else the file's only one, else `usual`.

    A `matrix` may also be sparse or logical. `limit` is the most bytes that it may unpack to.
    """

    name: str | None
    usual: str | None
    matrix: bool = False
    limit: int = 2**62

    def check_size(self, size: int) -> None:
        """Require `size` bytes to be within the limit."""
        if size > self.limit:
            raise ValueError(
                f"it unpacks to more than the limit of {self.limit:,} bytes; save a sparse matrix"
            )

    def warn_of_other_half(self, name: str, neighbours: Iterable[str]) -> None:
        """Warn if `name` and one of its `neighbours` are a real and an imaginary part."""
        lower, others = name.lower(), {x.lower(): x for x in neighbours}
        for own, other in () if self.matrix else HALVES + [pair[::-1] for pair in HALVES]:
            for found in re.finditer(own, lower):
                if twin := others.get(lower[: found.start()] + other + lower[found.end() :]):
                    warnings.warn(
                        f"{name} is read alone, but seems to be one half of a complex array, with "
                        f"{twin}; to join them, name both as REAL+IMAGINARY",
                        stacklevel=2,
                    )
                    return

    def choose(self, shapes: Mapping[str, tuple[int, ...] | None]) -> str:
        """Pick among the file's variables; a shape is None where it is not known."""
        name = self.usual if self.name is None else self.name
        if self.name is None and len(shapes) == 1:
            return next(iter(shapes))
        if name is not None and name in shapes:
            self.warn_of_other_half(name, [x for x in shapes if shapes[x] == shapes[name]])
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
