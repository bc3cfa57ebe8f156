"""Codes from parity-check matrices held in arrays."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ldpc.codes.code import MAX_EDGES, MAX_LENGTH, Code, lift
from ldpc.codes.elimination import eliminate
from ldpc.runtime.checks import check_flag, check_integer

# A transposed matrix has an information bit only for each of its few dependent checks.
_DOUBTFUL_RATE = 0.2


def matrix_code(matrix: Any, punctured: ArrayLike = (), *, transposed: bool | None = None) -> Code:
    """The code of a [checks, bits] matrix of zeros and ones, dense or `scipy.sparse`.

    Rows may be dependent: k is the number of columns less the rank. The payload sits in the first
    k columns if the last ones are independent; `info_positions` tells in any case.

    Args:
        punctured: The indices of columns that are not sent.
        transposed: Whether it is [bits, checks]. It is needed if more rows than columns leave a
            rate below 1/5.
    """
    matrix = _oriented(
        "matrix", matrix if sparse.issparse(matrix) else np.asarray(matrix), transposed
    )
    dense = isinstance(matrix, np.ndarray)
    edges = int(np.count_nonzero(matrix) if dense else matrix.nnz)
    check_size(matrix.shape[0], matrix.shape[1], edges)
    if dense:  # SciPy takes neither half precision nor swapped bytes.
        ones = np.nonzero(matrix)
        matrix = sparse.coo_array((matrix[ones].astype(float), ones), matrix.shape)
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if (wrong := matrix.data[matrix.data != 1]).size:
        raise ValueError(
            f"matrix holds the value {wrong[0]:g}; pass only zeros and ones, "
            "or give a matrix of shifts with its lifting, to qc_code or read_code"
        )
    return _systematic(matrix.astype(np.int32), 1, punctured, transposed)


def qc_code(
    base: ArrayLike, lifting: int, punctured: ArrayLike = (), *, transposed: bool | None = None
) -> Code:
    """The quasi-cyclic code of a base matrix of shifts, in which -1 is an empty block.

    Row r of a block has its one in column (r + shift) mod `lifting`.

    Args:
        punctured: The indices of columns of the expanded matrix that are not sent.
        transposed: As for `matrix_code`.
    """
    z = check_integer("lifting", lifting, 1, MAX_LENGTH)
    base = _oriented("base", np.asarray(base), transposed)
    if (wrong := base[~((base >= -1) & (base < z) & (base == np.floor(base)))]).size:
        raise ValueError(
            f"base holds the shift {wrong[0]:g}; use 0 to {z - 1}, taking larger ones modulo "
            f"{z}, or -1 for no block"
        )
    blocks = base >= 0
    check_size(base.shape[0] * z, base.shape[1] * z, int(blocks.sum()) * z)
    entries = np.column_stack([*np.nonzero(blocks), base[blocks].astype(int)])
    return _systematic(lift(entries, (base.shape[0], base.shape[1]), z), z, punctured, transposed)


def check_size(rows: int, columns: int, edges: int = 0) -> None:
    """Require a matrix within the limits, before any memory is spent on it."""
    if not (1 <= rows <= MAX_LENGTH and 1 <= columns <= MAX_LENGTH):
        raise ValueError(
            f"a matrix of {rows:,} rows and {columns:,} columns is not allowed; "
            f"each must be from 1 to {MAX_LENGTH:,}"
        )
    if edges > MAX_EDGES:
        raise ValueError(f"the matrix has {edges:,} ones; the limit is {MAX_EDGES:,}")


def check_array(name: str, array: Any) -> None:
    """Require a real matrix, dense or sparse."""
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} has shape {array.shape} and dtype {array.dtype}; "
            "pass real numbers of shape [rows, columns]"
        )


def _oriented(name: str, array: Any, transposed: bool | None) -> Any:
    check_array(name, array)
    if transposed is not None:
        check_flag("transposed", transposed)
    return array.T if transposed else array


def _systematic(
    matrix: sparse.csr_array, lifting: int, punctured: ArrayLike, transposed: bool | None
) -> Code:
    rows, columns = matrix.shape
    every, punctured = np.arange(columns), np.asarray(punctured)
    indices = punctured.dtype.kind in "iu" and np.isin(punctured, every).all()
    sent = np.setdiff1d(every, punctured) if indices or not punctured.size else every[:0]
    if not len(sent):
        raise ValueError(
            f"punctured={punctured} is not allowed; "
            f"list column indices from 0 to {columns - 1}, and leave some column to send"
        )
    if not matrix.nnz:
        raise ValueError("the matrix holds no ones, so it checks nothing")
    solved = eliminate(matrix, first_parity=max(columns - rows, 0))
    info = np.setdiff1d(every, np.concatenate([solved.columns, solved.gap_columns]))
    if not len(info):
        raise ValueError(
            f"the matrix of {rows} rows has rank {columns}, as many as its columns, so k=0; "
            "it needs a row per check and a column per bit: is it transposed?"
        )
    if transposed is None and rows > columns and len(info) < _DOUBTFUL_RATE * columns:
        raise ValueError(
            f"the matrix has {rows} checks on {columns} bits, which leave k={len(info)}; give "
            "transposed=True if its columns are the checks, or transposed=False if its rows are"
        )
    return Code(f"matrix:{len(info)}:{len(sent)}", matrix, info, sent, lifting=lifting)
