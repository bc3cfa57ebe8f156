"""Sparse Gaussian elimination over GF(2), after Richardson and Urbanke (2001).

Most parity bits follow one by one, each from a check in which it is the only unknown. When no
such check is left, a bit is set aside as if known. The few checks that go unused (the gap) form a
small dense system for the bits set aside.
"""

import heapq
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ldpc.codes.graph import adjacency

MAX_GAP = 8192
"""The most checks in the dense system, whose cost grows with the cube of this number."""


class Elimination(NamedTuple):
    """How to complete a codeword. Columns in neither `columns` nor `gap_columns` are free."""

    rows: np.ndarray
    """Checks that each give one bit, in an order in which they can be used."""
    columns: np.ndarray
    """The bit that each of `rows` gives."""
    depths: np.ndarray
    """For each of `rows`, ascending. Checks of equal depth do not depend on each other."""
    gap_rows: np.ndarray
    gap_columns: np.ndarray
    inverse: np.ndarray
    """[gap_columns, gap_rows] bool: the gap bits, from the syndrome found with them at zero."""


def eliminate(matrix: sparse.csr_array, first_parity: int) -> Elimination:
    """Solve for as many bits as the rank, taking those before `first_parity` only if need be."""
    checks = adjacency(matrix)
    steps = sorted(_peel(matrix, checks, first_parity))
    depths, rows, columns = np.array(steps, int).reshape(-1, 3).T
    gap_rows = np.setdiff1d(np.flatnonzero(np.diff(matrix.indptr)), rows)
    if len(gap_rows) > MAX_GAP:
        raise ValueError(
            f"the matrix leaves {len(gap_rows)} checks to dense elimination, and the limit is "
            f"{MAX_GAP}; remove dependent rows, or put a near-triangular part in the last columns"
        )

    # Bit i of effect[v] says whether flipping v upsets gap check i, once the peeled bits follow.
    effect = [0] * matrix.shape[1]
    for i, row in enumerate(gap_rows):
        for variable in checks[row]:
            effect[variable] |= 1 << i
    for _, row, column in reversed(steps):
        if passed_on := effect[column]:
            for variable in checks[row]:
                effect[variable] ^= passed_on
    return Elimination(rows, columns, depths, gap_rows, *_invert(effect, len(gap_rows)))


def _peel(
    matrix: sparse.csr_array, checks: list[list[int]], first_parity: int
) -> list[tuple[int, int, int]]:
    """Return the depth, check and bit of each substitution."""
    variables = adjacency(matrix.tocsc())
    unknown = [{v for v in check if v >= first_parity} for check in checks]
    queue = [(len(bits), row) for row, bits in enumerate(unknown) if bits]
    heapq.heapify(queue)
    depth, steps = [0] * matrix.shape[1], []
    while queue:
        count, row = heapq.heappop(queue)
        if count != len(unknown[row]):
            continue
        # Setting aside the bit that is in most checks frees the most.
        column = max(unknown[row], key=lambda v: (len(variables[v]), -v))
        if count == 1:
            depth[column] = 1 + max(depth[v] for v in checks[row])
            steps.append((depth[column], row, column))
        for other in variables[column]:
            unknown[other].remove(column)
            if unknown[other]:
                heapq.heappush(queue, (len(unknown[other]), other))
    return steps


def _invert(effect: list[int], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Pick independent columns from the right, and find their left inverse by Gauss-Jordan."""
    words = -(-size // 64)

    def packed(bits: int) -> np.ndarray:
        return np.frombuffer(bits.to_bytes(8 * words, "little"), "<u8")

    def products(rows: np.ndarray, column: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.bitwise_count(np.bitwise_xor.reduce(rows & column, axis=1)) & 1)

    transform = np.array([packed(1 << i) for i in range(size)], "<u8").reshape(size, words)
    pivots: list[int] = []
    for variable in reversed(range(len(effect))):
        rank = len(pivots)
        if rank == size or not effect[variable]:
            continue
        column = packed(effect[variable])
        below = rank + products(transform[rank:], column)
        if len(below):
            others = np.concatenate([products(transform[:rank], column), below[1:]])
            transform[others] ^= transform[below[0]]
            transform[[rank, below[0]]] = transform[[below[0], rank]]
            pivots.append(variable)
    bits = transform[: len(pivots)].view(np.uint8)
    inverse = np.unpackbits(bits, axis=1, count=size, bitorder="little").astype(bool)
    return np.array(pivots, int), inverse
