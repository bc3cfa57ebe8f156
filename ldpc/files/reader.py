"""Reads a parity-check matrix from a file, whose content tells its format."""

import os
import warnings
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from scipy import sparse

from ldpc.codes.code import MAX_LENGTH, Code
from ldpc.codes.matrices import check_array, check_size, matrix_code, qc_code
from ldpc.files.alist import parse_alist
from ldpc.files.lines import Line, LineError, numbered_lines
from ldpc.files.market import BANNER, parse_market
from ldpc.files.tables import parse_qc, parse_table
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
) -> Code:
    """Read an alist, .qc, Matrix Market, NumPy, SciPy, MATLAB or HDF5 file, or a text table.

    Args:
        path: A file of at most 64 MiB, with any extension.
        transposed: Whether the file has a column per check; in an alist, whether the checks come
            first. By default the smaller of an alist's two sizes is taken as the number of
            checks, with a warning if both readings give a code.
        lifting: The block size Z, which says that the file holds a table of shifts. They are
            taken modulo Z, and -1 is an empty block.
        variable: The array to read, such as `G` or `codes{2}.H`; by default the only one, or `H`.
    """
    check_variable(variable)
    if transposed is not None:
        check_flag("transposed", transposed)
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
            return _code(_read_array(reader, user_path(path), variable), transposed, lifting, path)
        return _text_code(text, transposed, lifting, path)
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


def _text_code(text: str, transposed: bool | None, lifting: int | None, path: object) -> Code:
    if not (lines := list(numbered_lines(text, dashes=lifting is not None))):
        raise ValueError("the file holds no numbers")
    header, *body = lines
    width, banner = len(header.values), text.lstrip().partition("\n")[0]
    if banner.lower().startswith(BANNER):
        return _code(parse_market(banner, header, body), transposed, lifting, path)
    rectangular = all(len(line.values) == width for line in body)
    qc_headers = [[len(line.values), len(body) - i, lifting] for line in body[:1] for i in (0, 1)]
    if lifting is not None and header.values.tolist() not in qc_headers:
        if rectangular or width > 3:
            table = parse_table(lines, width, -1, 2**31, "a shift")
            return _code(table, transposed, lifting, path)
        raise LineError(
            header.number,
            f"this is no row of a bare table of shifts, nor a .qc header with Z={lifting}",
        )
    try:
        if np.isin(header.values, (0, 1)).all():
            table = parse_table(lines, width, 0, 1, "an entry of the matrix")
            return _code(table, transposed, None, path)
        if width == 2:
            return _alist_code(header, body, transposed, path)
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


def _alist_code(header: Line, body: list[Line], transposed: bool | None, path: object) -> Code:
    matrix = parse_alist(header, body)
    rows, columns = matrix.shape
    guessed = transposed is None and rows > columns
    code = matrix_code(matrix.T if transposed or guessed else matrix)
    if guessed and (other_k := columns - (code.n - code.k)):
        warnings.warn(
            f"{path}: read as transposed, a code of k={code.k} and n={code.n}. If it is one of "
            f"k={other_k} and n={columns} with {rows} checks, pass transposed=False to read_code",
            stacklevel=4,
        )
    return code


def _code(matrix: Any, transposed: bool | None, lifting: int | None, path: object) -> Code:
    """The code of a dense or sparse matrix: of shifts if `lifting` is given, else of ones."""
    check_array("the matrix", matrix)
    matrix = matrix.T if transposed else matrix
    if lifting is None:
        code = matrix_code(matrix)
    elif sparse.issparse(matrix):
        raise ValueError("a sparse matrix cannot tell shift 0 from no block; save a full table")
    else:
        code = _shift_code(matrix, lifting, path)
    if transposed is None and matrix.shape[0] > matrix.shape[1]:
        warnings.warn(
            f"{path}: read with more checks than bits, as a code of k={code.k} and n={code.n}. "
            "Pass transposed=True if its columns are the checks, and transposed=False if not",
            stacklevel=3,
        )
    return code


def _shift_code(table: np.ndarray, z: int, path: object) -> Code:
    check_size(table.shape[0] * z, table.shape[1] * z)
    shifts = table.astype(float)
    for name, line in (("row", shifts[0]), ("column", shifts[:, 0])):
        if len(line) > 3 and line[0] in (0, 1) and (np.diff(line) == 1).all():
            warnings.warn(
                f"{path}: the first {name} counts up from {line[0]:g}, and is read as shifts; "
                "remove it if it only numbers the table",
                stacklevel=4,
            )
    np.remainder(shifts, z, out=shifts, where=np.isfinite(shifts) & (shifts >= z))
    return qc_code(shifts, z)
