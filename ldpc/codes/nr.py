"""5G NR code blocks and their rate matching (3GPP TS 38.212, clauses 5.3.2 and 5.4.2)."""

import dataclasses
import warnings
from fractions import Fraction
from functools import cache, lru_cache
from importlib import resources

import numpy as np

from ldpc.codes.code import MAX_LENGTH, Code, lift
from ldpc.runtime.checks import check_choice, check_integer

LIFTING_SETS = {
    a << j: index
    for index, a in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for j in range(8)
    if a << j <= 384
}
"""The 51 lifting sizes and the set index of each (Table 5.3.2-1)."""

_SHAPES = {1: (46, 68), 2: (42, 52)}
MAX_K = {1: 8448, 2: 3840}
_STARTS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}  # Table 5.4.2.1-2


def nr_code(
    k: int,
    n: int,
    rv: int = 0,
    bits_per_symbol: int = 1,
    base_graph: int | None = None,
    buffer: int | None = None,
) -> Code:
    """One code block of `k` information bits (any CRC included), rate-matched to `n` bits.

    Args:
        rv: The redundancy version, 0 to 3.
        bits_per_symbol: Above 1, the standard's bit interleaver for that modulation is applied.
        base_graph: 1 or 2; by default the standard's choice for `k` and the rate k/n.
        buffer: The length N_ref of a limited circular buffer, fillers included.
    """
    k = check_integer("k", k, 1, MAX_K[1], ", and split longer payloads into code blocks")
    n = check_integer("n", n, 1, MAX_LENGTH)
    rv = check_integer("rv", rv, 0, 3)
    check_choice("bits_per_symbol", bits_per_symbol, (1, 2, 4, 6, 8, 10))
    if n % bits_per_symbol:
        raise ValueError(
            f"n={n} does not fill symbols of bits_per_symbol={bits_per_symbol}; "
            f"use a multiple, such as {n + -n % bits_per_symbol}"
        )
    if base_graph is None:
        base_graph = choose_base_graph(k, Fraction(k, n), MAX_K[2])
    check_choice("base_graph", base_graph, (1, 2))
    check_integer("k", k, 1, MAX_K[base_graph], ", or base_graph=1")
    if buffer is not None:
        buffer = check_integer("buffer", buffer, k, 2**31)
    # A retransmission is often shorter than the payload.
    if k > n and rv == 0:
        warnings.warn(
            f"k={k} exceeds n={n}, so this transmission cannot be decoded on its own; the "
            "information bits k come first, and then the sent bits n",
            stacklevel=2,
        )
    return _build(k, n, rv, int(bits_per_symbol), int(base_graph), buffer)


def choose_base_graph(k: int, rate: Fraction | float, longest: int) -> int:
    """The rule of clause 6.2.2, with graph 2 for at most `longest` bits."""
    short = k <= 292 or (k <= 3824 and 100 * rate <= 67) or (k <= longest and 4 * rate <= 1)
    return 2 if short else 1


@lru_cache(maxsize=64)
def whole_buffer(k: int, graph: int) -> Code:
    """The code that sends the circular buffer once: all but two blocks and the fillers."""
    rows, columns = _SHAPES[graph]
    blocks = 22 if graph == 1 else 10 if k > 640 else 9 if k > 560 else 8 if k > 192 else 6
    z = min(size for size in LIFTING_SETS if blocks * size >= k)
    matrix = lift(_table(graph)[:, [0, 1, 2 + LIFTING_SETS[z]]], (rows, columns), z)
    fillers = np.arange(k, (columns - rows) * z)
    sent = np.setdiff1d(np.arange(2 * z, columns * z), fillers)
    return Code(f"nr:{k}:{len(sent)}", matrix, np.arange(k), sent, fillers, z, graph)


def buffer_start(graph: int, z: int, rv: int, buffer: int | None = None) -> int:
    """The column at which a redundancy version begins."""
    full = (_SHAPES[graph][1] - 2) * z
    return (2 + _STARTS[graph][rv] * min(full, buffer or full) // full) * z


@lru_cache(maxsize=64)
def _build(k: int, n: int, rv: int, bits_per_symbol: int, graph: int, buffer: int | None) -> Code:
    whole = whole_buffer(k, graph)
    ring, z = whole.sent_positions, whole.lifting
    ring = ring[ring < 2 * z + buffer] if buffer else ring
    if not len(ring):
        raise ValueError(f"buffer={buffer} holds only filler bits; use a longer one")
    ring = np.roll(ring, -np.searchsorted(ring, buffer_start(graph, z, rv, buffer)))
    sent = np.resize(ring, n).reshape(bits_per_symbol, -1).T.ravel()
    name = f"nr:{k}:{n}" + (f":rv={rv}" if rv else "")
    return dataclasses.replace(whole, name=name, sent_positions=sent, ordered=bits_per_symbol > 1)


@cache
def _table(graph: int) -> np.ndarray:
    """Tables 5.3.2-2 and -3: row, column, and a shift for each of the eight sets."""
    with (resources.files("ldpc.codes") / "tables" / f"nr_bg{graph}.csv").open() as file:
        return np.loadtxt(file, int, delimiter=",", skiprows=1)
