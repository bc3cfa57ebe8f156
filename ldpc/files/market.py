"""Matrix Market files."""

import io
import re
from typing import Any

import scipy.io

from ldpc.codes.code import MAX_LENGTH
from ldpc.codes.matrices import check_size
from ldpc.files.lines import Line, LineError, at_line
from ldpc.files.tables import parse_table

BANNER = "%%matrixmarket"


def parse_market(banner: str, header: Line, body: list[Line]) -> Any:
    """The matrix, dense or sparse, whose sizes are in `header`.

    SciPy reads past surplus numbers and cuts off fractions, so it gets only checked lines.
    """
    words = re.findall(r"[a-z-]+", banner.lower())[1:]
    if words[-1:] not in (["general"], ["symmetric"]):
        raise ValueError("its first line must end in 'general' or 'symmetric'")
    listed = "coordinate" in words
    if len(header.values) != 2 + listed:
        raise LineError(header.number, f"'rows columns{' entries' * listed}' must come first")
    rows, columns, *entries = header.values.tolist()
    with at_line(header.number):
        check_size(rows, columns, *entries)
        if (symmetric := "general" not in words) and rows != columns:
            raise ValueError("the matrix is not square, so its first line must end in 'general'")
        count = entries[0] if listed else rows * (rows + 1) // 2 if symmetric else rows * columns
        if len(body) != count:
            raise ValueError(f"{count} entries are announced, but {len(body)} lines follow")
    width = 1 + listed * (1 if "pattern" in words else 2)
    table = parse_table(body, width, -1, MAX_LENGTH, "an index or an entry")
    text = [" ".join(map(str, row)) for row in (header.values.tolist(), *table.tolist())]
    checked = "\n".join([" ".join(["%%MatrixMarket", *words]), *text, ""])
    try:
        return scipy.io.mmread(io.BytesIO(checked.encode()), spmatrix=False)
    except (ValueError, OverflowError) as error:
        cause = str(error).split(": ", 1)[-1]  # SciPy's line number leaves out the comments
        raise ValueError(f"not a valid Matrix Market file, with indices from 1: {cause}") from None
