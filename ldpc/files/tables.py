"""Matrices as rows of text: zeros and ones, bare shifts, and AFF3CT's .qc files."""

import numpy as np

from ldpc.codes.code import Code
from ldpc.codes.matrices import check_size, qc_code
from ldpc.files.lines import Line, LineError, at_line


def parse_table(lines: list[Line], width: int, low: int, high: int, meaning: str) -> np.ndarray:
    """Rows of `width` numbers from `low` to `high`, each of which is `meaning`."""
    for number, values, _ in lines:
        if len(values) != width:
            raise LineError(number, f"{len(values)} numbers, where the matrix has {width} columns")
        if (wrong := values[(values < low) | (values > high)]).size:
            raise LineError(number, f"{wrong[0]} is not {meaning}; use {low} to {high}")
    # Blanks in a spreadsheet's grid would close up, and move the numbers to other columns.
    if len({len(line.filled) for line in lines}) == 1:
        for line in lines:
            if line.filled != lines[0].filled:
                raise LineError(
                    line.number,
                    f"its empty cells are not those of line {lines[0].number}; fill them, "
                    f"with {low} where there is nothing",
                )
    return np.array([line.values for line in lines])


def without_headings(lines: list[Line], shifts: bool) -> list[Line]:
    """`lines` less row and column numbers that cannot be entries, as pandas writes them."""
    header, *body = lines
    if not body or not _counts(header.values, 3):
        return lines
    first = np.array([line.values[0] for line in body])
    if len(body[0].values) == len(header.values) + 1 and _counts(first, 1):
        return [line._replace(values=line.values[1:]) for line in body]
    binary = not shifts and all(np.isin(line.values, (0, 1)).all() for line in body)
    return body if binary and len(body[0].values) == len(header.values) else lines


def unnumbered(table: np.ndarray, numbered: bool | None) -> np.ndarray:
    """`table` less a first row or column that counts up, if that is `numbered`."""
    if numbered is False or not table.size:
        return table
    both = _counts(table[0, 1:], 3) and _counts(table[1:, 0], 2)
    top, left = both or _counts(table[0], 3), both or _counts(table[:, 0], 3)
    if numbered and not (top or left):
        raise ValueError("neither its first row nor its first column counts up; drop numbered")
    if numbered is None and (top or left):
        raise ValueError(
            f"it counts up in its first {' and '.join(['row'] * top + ['column'] * left)}; give "
            "numbered=True if that only numbers the table, or numbered=False if those are entries"
        )
    return table[int(top) :, int(left) :]


def _counts(values: np.ndarray, least: int) -> bool:
    """Whether at least so many `values` count up from 0 or 1."""
    return len(values) >= least and values[0] in (0, 1) and bool((np.diff(values * 1) == 1).all())


def parse_qc(header: Line, body: list[Line]) -> Code:
    """The code of `columns rows Z`, that many shifts, and perhaps a line of puncturing flags."""
    columns, rows, z = header.values.tolist()
    with at_line(header.number):
        if min(columns, rows, z) < 1:
            raise ValueError(
                f"columns, rows and Z are {columns}, {rows}, {z}; all must be positive"
            )
        check_size(rows * z, columns * z)
    base = parse_table(body[:rows], columns, -1, z - 1, f"a shift for Z={z}")
    if len(body) < rows:
        last = (body or [header])[-1].number
        raise LineError(last, f"the file is cut short: it holds {len(body)} of {rows} rows")
    if len(body) > rows + 1:
        raise LineError(
            body[rows + 1].number, f"the file goes on after {rows} rows and the puncturing"
        )
    sent = parse_table(body[rows:], columns, 0, 1, "a flag of the puncturing line")
    return qc_code(base, z, np.flatnonzero(np.repeat(sent == 0, z)), transposed=False)
