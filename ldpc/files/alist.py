"""MacKay's alist format: sizes, largest degrees, degrees, then the ones by column and by row."""

import os

import numpy as np
from scipy import sparse

from ldpc.codes.code import Code, check_code
from ldpc.codes.graph import adjacency
from ldpc.codes.matrices import check_size
from ldpc.files.lines import Line, LineError, at_line
from ldpc.runtime.checks import user_path


def write_alist(code: Code, path: str | os.PathLike[str]) -> None:
    """Write `code.parity_check`, padded with zeros. The format has no place for rate matching."""
    check_code(code)
    matrix = code.parity_check
    sides = adjacency(matrix.tocsc()), adjacency(matrix)
    degrees = [[len(ones) for ones in side] for side in sides]
    widths = [max(side) for side in degrees]
    with open(user_path(path), "w", encoding="ascii", newline="\n") as file:
        for numbers in (matrix.shape[::-1], widths, *degrees):
            file.write(" ".join(map(str, numbers)) + "\n")
        for side, width in zip(sides, widths, strict=True):
            for ones in side:
                file.write(
                    " ".join([str(i + 1) for i in ones] + ["0"] * (width - len(ones))) + "\n"
                )


def parse_alist(header: Line, rest: list[Line]) -> sparse.csr_array:
    """The matrix, taking the first size of the header as its number of columns.

    The degrees say where each list ends, so lists may be padded or not, and may span lines.
    """
    columns, rows = header.values.tolist()
    with at_line(header.number):
        check_size(rows, columns)
    lines = [header, *rest]
    values = np.concatenate([line.values for line in lines])
    where = np.repeat([line.number for line in lines], [len(line.values) for line in lines])
    start = 4 + columns + rows
    if len(values) < start:
        raise LineError(
            where[-1], f"the file ends before the degrees of {columns} columns and {rows} rows"
        )

    # Lists 0 to columns - 1 are those of the columns, and the rest those of the rows.
    def name(index: int | np.integer) -> str:
        return f"column {index + 1}" if index < columns else f"row {index - columns + 1}"

    degrees, limits = values[4:start], np.repeat([rows, columns], [columns, rows])
    for i in np.flatnonzero((degrees < 0) | (degrees > limits))[:1]:
        raise LineError(where[4 + i], f"{name(i)} has degree {degrees[i]}, not 0 to {limits[i]}")
    edges = int(degrees[:columns].sum())
    with at_line(where[start - 1]):
        check_size(rows, columns, edges)
        if edges != (by_row := degrees[columns:].sum()):
            raise ValueError(f"the column degrees add up to {edges}, the row degrees to {by_row}")

    listed = start + np.flatnonzero(values[start:])
    values, where = values[listed], where[listed]
    if len(values) != 2 * edges:
        numbers, counts = np.unique(where, return_counts=True)
        for number, count, i in zip(numbers, counts, np.flatnonzero(degrees), strict=False):
            if count != degrees[i]:
                raise LineError(
                    number,
                    f"{name(i)} has degree {degrees[i]} but lists {count} (indices count from 1)",
                )
        cause = "is cut short" if len(values) < 2 * edges else "goes on after the last row"
        raise LineError(
            lines[-1].number, f"the file {cause}: it lists {len(values)} of {2 * edges} indices"
        )

    owner = np.repeat(np.arange(columns + rows), degrees)

    def refuse(wrong: np.ndarray, cause: str) -> None:
        for i in np.flatnonzero(wrong)[:1]:
            kind = "row" if i < edges else "column"
            raise LineError(where[i], f"{name(owner[i])} lists {kind} {values[i]}{cause}")

    outside = (values < 1) | (values > limits[owner])
    refuse(outside, f", outside the matrix of {rows} rows and {columns} columns")
    by_column = (values[:edges] - 1) * columns + owner[:edges]
    by_row = (owner[edges:] - columns) * columns + values[edges:] - 1
    refuse(np.concatenate([_repeated(by_column), _repeated(by_row)]), " twice")
    refuse(~np.isin(by_column, by_row), ", which does not list it in turn")
    return sparse.csr_array((np.ones(edges, np.int32), np.divmod(by_row, columns)), (rows, columns))


def _repeated(values: np.ndarray) -> np.ndarray:
    again = np.ones(len(values), bool)
    again[np.unique(values, return_index=True)[1]] = False
    return again
