"""Matrix files as numbered lines of whole numbers."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

# A spreadsheet's error value, such as #N/A or #REF!, must not pass for a comment and hide a row.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|%|//")
_SEPARATORS = str.maketrans(',;"\x1a−–', "    --")
_DECIMAL_COMMA = re.compile(r"[-−]?\d+,(0+|\d+[eE][-+]\d+)")
_FOREIGN = re.compile(r"[^0-9eE.+\- ]")
_CELL = re.compile(r"(?i)[-+.\de]+|#.*|-?(nan|inf)")  # what a damaged row would still hold


class Line(NamedTuple):
    """The numbers on one line, which is counted from 1, and which of its cells are not empty."""

    number: int
    values: np.ndarray
    filled: bytes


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


def numbered_lines(text: str, dashes: bool = False) -> list[Line]:
    """Skip titles, comments and blank lines. Blanks, commas and semicolons separate the numbers.

    With `dashes`, a lone dash is -1, as standards print an empty block.
    """
    lines: list[Line] = []
    titles = []
    for number, line in enumerate(text.split("\n"), 1):
        for row in _rows(_COMMENT.split(line, maxsplit=1)[0]):
            if not (words := row.translate(_SEPARATORS).split()):
                continue
            words = ["-1" if word == "-" else word for word in words] if dashes else words
            if (values := _whole_numbers(words)) is not None:
                cells = re.split("[,;\t]", row)
                lines.append(Line(number, values, bytes(bool(cell.strip('" ')) for cell in cells)))
            elif lines:
                raise _not_numbers(number, words)
            else:
                titles.append((number, words))
    # Other formats state their size, but a table would lose a damaged first row unnoticed.
    if len(widths := {len(line.values) for line in lines}) < 2:
        for number, words in titles:
            if 2 * len(list(filter(_CELL.fullmatch, words))) >= max(widths, default=0):
                raise _not_numbers(number, words)
    return lines


def _not_numbers(number: int, words: list[str]) -> LineError:
    word = next(word for word in words if _whole_numbers([word]) is None)
    return LineError(number, f"{word[:30]!r} is not a whole number; comments begin with # or %")


def _rows(line: str) -> list[str]:
    """A line is one row, even as `1,00;0,00`, unless it is several, as MATLAB's `1 0; 0 1`."""
    cells = re.findall(r'[^\s;"]+', line.replace('","', '";"')) if "," in line else []
    if len(cells) > 1 and all(map(_DECIMAL_COMMA.fullmatch, cells)):
        return [re.sub(r"(?<=\d),(?=\d)", ".", line)]
    rows = line.strip("; \t").split(";")
    several = len(rows) > 1 and all(len(row.translate(_SEPARATORS).split()) > 1 for row in rows)
    return rows if several else [line]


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
