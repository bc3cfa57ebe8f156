"""Arithmetic operations per item in each kernel's inner loops, as written for AVX-512.

A fused multiply-add, a comparison and a selection each count as one. Loads, stores, shuffles and
the checks of the input count as nothing, so they show as distance from the peak.
"""

EXP2 = 8
LOG = 13
# Threefry's 20 rounds of 3 and its 12 key additions, then the radius and the angle.
COMPLEX_NORMAL = 72 + (LOG + 4) + 23
SUM_PRODUCT_EDGE = 41
MIN_SUM_EDGE = 12


def _triangularise(rows: int, columns: int) -> float:
    """Gram-Schmidt, with the received vector as one more column."""
    removals = columns * (columns + 1) / 2
    return removals * (8 * rows + 2) + columns * (4 * rows + 5) + 2 * rows


def _list(streams: int, bits: int) -> float:
    """Walking all paths, and reading competitors and ranks from them."""
    cancel, decide = 2 * streams * (streams - 1), 8 * (streams - 1) + 10 * streams
    competitors_and_ranks = 4 * streams * bits
    return streams * 2**bits * (cancel + decide + competitors_and_ranks)


def paper_detector(streams: int, bits: int) -> float:
    """Per vector, for a square channel. Each order after the first costs a row of reflections."""
    cycle = (streams - 1) * (10 + 12 * (streams / 2 + 1))
    return _triangularise(streams, streams) + (streams - 1) * cycle + _list(streams, bits)


def soft_detector(streams: int, bits: int) -> float:
    """Per vector, for a square channel and no priors."""
    choices = max(streams - 2, 0)
    sort = choices * (4 * streams**2 + 3 * streams * (choices - 1) + 11 * streams) + 2 * streams**3
    half = 2 ** (bits // 2 - 1)  # The levels on one side of an axis.
    weights = {1: 0, 2: EXP2 + 5}.get(half, half * (EXP2 + 1))
    mass = (EXP2 + 3) + 8 * half + weights
    moments = 5 * half + 6
    cancel = 2.5 * streams * (streams - 1)
    path = cancel + (streams - 1) * (2 * mass + 7) + choices * 2 * moments + LOG + 2 * (EXP2 + 4)
    order = sort + _triangularise(streams, streams) + 2**bits * path
    return _triangularise(2 * streams, streams) + streams * order + _list(streams, bits)
