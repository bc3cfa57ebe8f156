"""Reads a parity-check matrix from a file, whose content tells its format."""

import itertools
import os
import warnings
from collections.abc import Iterator
from tokenize import TokenError

import numpy as np

from ldpc.codes.code import Code
from ldpc.codes.matrices import check_size, matrix_code, qc_code
from ldpc.files.alist import parse_alist
from ldpc.files.lines import Line, LineError, at_line, numbered_lines
from ldpc.runtime.text import read_text

MAX_BYTES = 2**26


def read_code(path: str | os.PathLike[str], transposed: bool | None = None) -> Code:
    """Read an alist, an AFF3CT .qc file, a text table of zeros and ones, or a NumPy .npy array.

    Args:
        path: A file of at most 64 MiB, with any extension.
        transposed: Whether an alist gives its checks first. By default the smaller of its two
            sizes is taken as the number of checks, with a warning if both readings give a code.
    """
    with open(os.fspath(path), "rb") as file:
        array = file.read(6) == np.lib.format.MAGIC_PREFIX
    # Only comments can hold more than ASCII, so their code page does not matter.
    text = "" if array else read_text(path, MAX_BYTES, errors="replace")
    try:
        if array:
            return _array_code(path, transposed)
        lines = numbered_lines(text)
        if (header := next(lines, None)) is None:
            raise ValueError("the file holds no numbers")
        if np.isin(header.values, (0, 1)).all():
            return _table_code(header, lines, transposed)
        if len(header.values) == 2:
            return _alist_code(header, lines, transposed, path)
        if len(header.values) == 3:
            return _qc_code(header, lines, transposed)
        raise LineError(
            header.number,
            "this is neither 'columns rows' (alist), nor 'columns rows Z' (.qc), "
            "nor a row of zeros and ones",
        )
    except ValueError as error:
        raise ValueError(f"{path}{',' if isinstance(error, LineError) else ':'} {error}") from None


def _alist_code(
    header: Line, lines: Iterator[Line], transposed: bool | None, path: str | os.PathLike[str]
) -> Code:
    matrix = parse_alist(header, lines)
    rows, columns = matrix.shape
    guessed = transposed is None and rows > columns
    code = matrix_code(matrix.T if transposed or guessed else matrix)
    if guessed and (other_k := columns - (code.n - code.k)):
        warnings.warn(
            f"{path}: read as transposed, a code of k={code.k} and n={code.n}. If it is one of "
            f"k={other_k} and n={columns} with {rows} checks, pass transposed=False to read_code",
            stacklevel=3,
        )
    return code


def _qc_code(header: Line, lines: Iterator[Line], transposed: bool | None) -> Code:
    columns, rows, z = header.values.tolist()
    with at_line(header.number):
        if transposed:
            raise ValueError("transposed=True does not apply to a .qc file")
        if min(columns, rows, z) < 1:
            raise ValueError(
                f"columns, rows and Z are {columns}, {rows}, {z}; all must be positive"
            )
        check_size(rows * z, columns * z)
    body = list(itertools.islice(lines, rows + 2))
    base = _table(body[:rows], columns, -1, z - 1, f"a shift for Z={z}")
    if len(body) < rows:
        last = (body or [header])[-1].number
        raise LineError(last, f"the file is cut short: it holds {len(body)} of {rows} rows")
    if len(body) > rows + 1:
        raise LineError(body[-1].number, f"the file goes on after {rows} rows and the puncturing")
    sent = _table(body[rows:], columns, 0, 1, "a flag of the puncturing line")
    return qc_code(base, z, np.flatnonzero(np.repeat(sent == 0, z)))


def _table_code(header: Line, lines: Iterator[Line], transposed: bool | None) -> Code:
    table = _table([header, *lines], len(header.values), 0, 1, "an entry of the matrix")
    return matrix_code(table.T if transposed else table)


def _array_code(path: str | os.PathLike[str], transposed: bool | None) -> Code:
    if os.path.getsize(path) > MAX_BYTES:
        raise ValueError(f"larger than the limit of {MAX_BYTES:,} bytes; save it as an alist")
    try:
        # Mapping checks the shape in the header against the file's size before allocating.
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, OverflowError, SyntaxError, TypeError, TokenError) as error:
        raise ValueError(f"not a whole NumPy array of numbers ({error})") from None
    return matrix_code(array.T if transposed else array)


def _table(lines: list[Line], width: int, low: int, high: int, meaning: str) -> np.ndarray:
    for number, values in lines:
        if len(values) != width:
            raise LineError(number, f"{len(values)} numbers, where the matrix has {width} columns")
        if (wrong := values[(values < low) | (values > high)]).size:
            raise LineError(number, f"{wrong[0]} is not {meaning}; use {low} to {high}")
    return np.array([line.values for line in lines])
