"""The part of a code's Tanner graph that matters for the bits it sends, cut into layers."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ldpc.codes.code import Code


class Graph(NamedTuple):
    """Checks in the order of the layered schedule; the first k variables are the payload."""

    matrix: sparse.csr_array
    """[checks, variables]"""
    layers: np.ndarray
    """[layers + 1] the first check of each layer. Checks of one layer share no variable."""
    sent: np.ndarray
    """[n] the variable that each sent bit carries."""
    rows: np.ndarray
    """[checks] the row of each in the code's whole matrix."""
    columns: np.ndarray
    """[variables] the column of each there."""


@lru_cache(maxsize=64)
def tanner_graph(code: Code) -> Graph:
    """Drop the fillers and the checks that can say nothing, and order what is left."""
    matrix = code.parity_check
    matrix.data[np.isin(matrix.indices, code.filler_positions)] = 0
    matrix.eliminate_zeros()
    wanted = np.zeros(matrix.shape[1], bool)
    wanted[code.info_positions] = wanted[code.sent_positions] = True

    # A check that alone holds an unsent parity bit can always be met, so it constrains nothing.
    useful = np.diff(matrix.indptr) > 0
    while True:
        degrees = matrix.T @ useful
        idle = useful & (matrix @ (~wanted & (degrees == 1)) > 0)
        if not idle.any():
            break
        useful &= ~idle

    parity = np.setdiff1d(np.flatnonzero(wanted | (degrees > 0)), code.info_positions)
    columns = np.concatenate([code.info_positions, parity])
    variable = np.zeros(matrix.shape[1], np.int32)
    variable[columns] = np.arange(len(columns))
    rows = np.flatnonzero(useful)
    layer = rows // code.lifting if code.lifting > 1 else _colour(matrix[rows])
    # The order within a layer changes no result, and the kernel is fastest on runs of one degree.
    order = np.lexsort((np.diff(matrix.indptr)[rows], layer))
    layers = np.append(np.unique(layer[order], return_index=True)[1], len(rows))
    rows = rows[order]
    return Graph(matrix[rows][:, columns], layers, variable[code.sent_positions], rows, columns)


def adjacency(matrix: sparse.csr_array | sparse.csc_array) -> list[list[int]]:
    """The indices in each row of a CSR matrix, or each column of a CSC matrix."""
    indices, bounds = matrix.indices.tolist(), matrix.indptr.tolist()
    return [indices[bounds[i] : bounds[i + 1]] for i in range(len(bounds) - 1)]


def padded_tables(matrix: sparse.csr_array, bounds: np.ndarray) -> list[np.ndarray]:
    """Lay consecutive runs of rows out as a few [runs, degree, rows] tables of column indices.

    One loop serves a whole table, so few tables compile fast, while many waste less on padding.
    The padding is the index one past the last column.
    """
    if len(bounds) < 2:
        return []
    degrees, widths = np.diff(matrix.indptr), np.diff(bounds)
    heights = np.maximum.reduceat(degrees, bounds[:-1])
    tables = []
    for first, last in _split(heights, widths, 0, len(widths), saving=matrix.nnz // 5):
        shape = (last - first, heights[first:last].max(), widths[first:last].max())
        table = np.full(shape, matrix.shape[1], np.int32)
        edges = np.arange(matrix.indptr[bounds[first]], matrix.indptr[bounds[last]])
        row = np.searchsorted(matrix.indptr, edges, "right") - 1
        run = np.searchsorted(bounds, row, "right") - 1
        table[run - first, edges - matrix.indptr[row], row - bounds[run]] = matrix.indices[edges]
        tables.append(table)
    return tables


def _split(
    heights: np.ndarray, widths: np.ndarray, first: int, last: int, saving: int
) -> list[tuple[int, int]]:
    """Halve the runs from `first` to `last` wherever that saves more than `saving` entries."""

    def sizes(step: int) -> np.ndarray:
        height, width = (np.maximum.accumulate(x[first:last][::step]) for x in (heights, widths))
        return (np.arange(1, last - first + 1) * height * width)[::step]

    before, after = sizes(1), sizes(-1)
    totals = before[:-1] + after[1:]
    if not len(totals) or before[-1] - totals.min() <= saving:
        return [(first, last)]
    cut = first + 1 + int(totals.argmin())
    return _split(heights, widths, first, cut, saving) + _split(heights, widths, cut, last, saving)


def _colour(matrix: sparse.csr_array) -> np.ndarray:
    """Put each check into the first layer that has none of its variables yet."""
    checks, layer = adjacency(matrix), np.zeros(matrix.shape[0], int)
    # Degrees more than about twice apart get layers of their own, which bounds the padding.
    size = np.ceil(np.log2(np.diff(matrix.indptr)))
    for group in np.unique(size):
        taken, base = [0] * matrix.shape[1], layer.max() + 1
        for check in np.flatnonzero(size == group).tolist():
            busy = 0
            for variable in checks[check]:
                busy |= taken[variable]
            free = ~busy & (busy + 1)
            for variable in checks[check]:
                taken[variable] |= free
            layer[check] = base + free.bit_length() - 1
    return layer
