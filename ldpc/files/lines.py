"""Matrix files as numbered lines of whole numbers."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

# A spreadsheet's error value, such as #N/A or #REF!, must not pass for a comment and hide a row.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|%|//")
_SEPARATORS = str.maketrans(',;"\x1a', "    ")
_FOREIGN = re.compile(r"[^0-9eE.+\- ]")


class Line(NamedTuple):
    """The numbers on one line, which is counted from 1."""

    number: int
    values: np.ndarray


class LineError(ValueError):
    """A fault at a line of a file whose name the caller adds."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


@contextmanager
def at_line(number: int) -> Iterator[None]:
    """Blame a ValueError raised in the block on this line."""
    try:
        yield
    except ValueError as error:
        raise LineError(number, str(error)) from None


def numbered_lines(text: str) -> Iterator[Line]:
    """Skip comments and blank lines. Blanks, commas and semicolons separate the numbers."""
    for number, line in enumerate(text.split("\n"), 1):
        words = _COMMENT.split(line, maxsplit=1)[0].translate(_SEPARATORS).split()
        if words:
            values = _whole_numbers(words)
            if values is None:
                word = next(word for word in words if _whole_numbers([word]) is None)
                raise LineError(
                    number, f"{word[:30]!r} is not a whole number; comments begin with # or %"
                )
            yield Line(number, values)


def _whole_numbers(words: list[str]) -> np.ndarray | None:
    """Read through float, since NumPy and MATLAB save a one as 1.000e+00."""
    if _FOREIGN.search(" ".join(words)):
        return None
    try:
        values = np.array(words, float)
    except ValueError:
        return None
    exact = (np.abs(values) < 2**53) & (values == np.floor(values))
    return values.astype(np.int64) if exact.all() else None
