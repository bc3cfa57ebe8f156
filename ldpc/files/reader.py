"""Reads a parity-check matrix from a file, whose content tells its format."""

import os
import re
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from scipy import sparse

from ldpc.codes.code import MAX_LENGTH, Code
from ldpc.codes.matrices import check_array, check_size, matrix_code, qc_code
from ldpc.files.alist import parse_alist
from ldpc.files.lines import LineError, numbered_lines
from ldpc.files.market import BANNER, parse_market
from ldpc.files.tables import parse_qc, parse_table, unnumbered, without_headings
from ldpc.runtime.arrayfiles.formats import Reader, find_reader, read_array
from ldpc.runtime.arrayfiles.numpy_files import read_npy
from ldpc.runtime.arrayfiles.variables import Wanted, check_variable
from ldpc.runtime.checks import check_flag, check_integer, user_path
from ldpc.runtime.text import read_text

MAX_BYTES = 2**26
MAX_UNPACKED_BYTES = 2**29
_SHIFTS = (
    "A bare table of shifts needs its lifting, as in read_code(path, lifting=Z) or FILE:lifting=Z"
)


def read_code(
    path: str | os.PathLike[str],
    transposed: bool | None = None,
    *,
    lifting: int | None = None,
    variable: str | None = None,
    numbered: bool | None = None,
) -> Code:
    """Read an alist, .qc, Matrix Market, NumPy, SciPy, MATLAB or HDF5 file, or a text table.

    Args:
        path: A file of at most 64 MiB, with any extension.
        transposed: Whether the file has a column per check; in an alist, whether the checks come
            first. It is needed if there are more rows than columns, and both readings give a code.
        lifting: The block size Z, which says that the file holds a table of shifts. They are
            taken modulo Z, and -1 is an empty block.
        variable: The array to read, such as `G` or `codes{2}.H`; by default the only one, or `H`.
        numbered: Whether a first row or column that counts up only numbers the table.
    """
    check_variable(variable)
    for name, flag in (("transposed", transposed), ("numbered", numbered)):
        if flag is not None:
            check_flag(name, flag)
    if lifting is not None:
        lifting = check_integer("lifting", lifting, 1, MAX_LENGTH)
    with open(user_path(path), "rb") as file:
        reader = find_reader(file)
    # Only comments can hold more than ASCII, so their code page does not matter.
    text = "" if reader else read_text(path, MAX_BYTES, errors="replace")
    try:
        if variable is not None and reader in (None, read_npy):
            raise ValueError(f"it holds one unnamed matrix; drop variable={variable!r}")
        if reader:
            matrix = _read_array(reader, user_path(path), variable)
            return _code(matrix, transposed, lifting, numbered)
        return _text_code(text, transposed, lifting, numbered)
    except ValueError as error:
        raise ValueError(f"{path}{',' if isinstance(error, LineError) else ':'} {error}") from None


def _read_array(reader: Reader, path: Path, variable: str | None) -> Any:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"larger than the limit of {MAX_BYTES:,} bytes; save it as an alist")
    if reader is not read_npy:
        with open(path, "rb") as file:
            return read_array(reader, file, Wanted(variable, "H", True, MAX_UNPACKED_BYTES))
    try:
        # Mapping checks the shape in the header against the file's size before allocating.
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, OverflowError, SyntaxError, TypeError, TokenError) as error:
        raise ValueError(f"not a whole NumPy array of numbers ({error})") from None


def _text_code(
    text: str, transposed: bool | None, lifting: int | None, numbered: bool | None
) -> Code:
    def code(matrix: Any) -> Code:
        return _code(matrix, transposed, lifting, numbered)

    if not (lines := numbered_lines(text, dashes=lifting is not None)):
        raise ValueError("the file holds no numbers")
    if banner := re.search(rf"(?im)^[^\S\n]*{BANNER}.*", text):
        return code(parse_market(banner[0], lines[0], lines[1:]))
    if (bare := without_headings(lines, lifting is not None)) is not lines:
        lines, numbered = bare, False
    header, *body = lines
    width = len(header.values)
    rectangular = all(len(line.values) == width for line in body)
    qc_headers = [[len(line.values), len(body) - i, lifting] for line in body[:1] for i in (0, 1)]
    if numbered or (lifting is not None and header.values.tolist() not in qc_headers):
        if rectangular or width > 3:
            return code(parse_table(lines, width, -1, 2**31, "a shift"))
        raise LineError(
            header.number,
            f"this is no row of a bare table of shifts, nor a .qc header with Z={lifting}",
        )
    try:
        if np.isin(header.values, (0, 1)).all():
            return code(parse_table(lines, width, 0, 1, "an entry of the matrix"))
        if width == 2:
            return code(parse_alist(header, body))
        if width == 3 and transposed:
            raise LineError(header.number, "transposed=True does not apply to a .qc file")
        if width == 3:
            return parse_qc(header, body)
        raise LineError(
            header.number,
            "this is neither 'columns rows' (alist), nor 'columns rows Z' (.qc), "
            "nor a row of zeros and ones",
        )
    except LineError as error:
        if rectangular:
            error.args = (f"{error}. {_SHIFTS}",)
        raise


def _code(matrix: Any, transposed: bool | None, lifting: int | None, numbered: bool | None) -> Code:
    """The code of a dense or sparse matrix: of shifts if `lifting` is given, else of ones."""
    check_array("the matrix", matrix)
    if not sparse.issparse(matrix):
        matrix = unnumbered(matrix, numbered)
    elif lifting is not None:
        raise ValueError("a sparse matrix cannot tell shift 0 from no block; save a full table")
    rows, columns = matrix.shape
    if transposed is None and rows > columns:
        # At full rank, the reading with a row per check would leave no information bit.
        if lifting is None and (code := matrix_code(matrix.T)).n - code.k == columns:
            return code
        raise ValueError(
            f"its {rows} rows and {columns} columns leave open which are the checks; give "
            "transposed=True if the columns are, or transposed=False if the rows are"
        )
    if lifting is None:
        return matrix_code(matrix, transposed=bool(transposed))
    check_size(rows * lifting, columns * lifting)
    shifts = matrix.astype(float)
    np.remainder(shifts, lifting, out=shifts, where=np.isfinite(shifts) & (shifts >= lifting))
    return qc_code(shifts, lifting, transposed=bool(transposed))
