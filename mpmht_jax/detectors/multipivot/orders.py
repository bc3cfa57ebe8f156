"""The orders in which a multi-pivot search decides the streams. Each starts with its pivot."""

import itertools
from collections.abc import Sequence
from numbers import Integral

import numpy as np

from ldpc.runtime.checks import match_choice

ORDERS = ("cyclic", "bidirectional", "all", "sorted")

Orders = str | tuple[tuple[int, ...], ...]


def checked_orders(orders: str | Sequence[Sequence[int]]) -> Orders:
    """Validate a name or explicit orders, and return them in hashable form."""
    if isinstance(orders, str):
        return match_choice("orders", orders, ORDERS)
    try:
        rows = [list(order) for order in orders]
        valid = bool(rows and rows[0]) and all(
            all(isinstance(stream, Integral) for stream in row)
            and sorted(row) == list(range(len(rows[0])))
            for row in rows
        )
    except TypeError:
        valid = False
    if not valid:
        raise ValueError(
            f"orders={orders!r} is not allowed; use {', '.join(ORDERS)}, or permutations of the "
            "streams 0 to Nt − 1, each with its pivot first, such as ((0, 1), (1, 0))"
        )
    return tuple(tuple(map(int, row)) for row in rows)


def fixed_orders(orders: Orders, streams: int, pivots: int | None = None) -> np.ndarray:
    """The table `[orders, Nt]` of any orders but "sorted", kept to the first `pivots` streams."""
    if not isinstance(orders, str):
        if len(orders[0]) != streams:
            raise ValueError(
                f"orders={orders} permute {len(orders[0])} streams, but h has {streams}; give "
                f"permutations of 0 to {streams - 1}"
            )
        return np.array(orders)
    steps = (-1, 1) if orders == "bidirectional" else (-1,)
    cycles = (
        tuple((pivot + step * layer) % streams for layer in range(streams))
        for step in steps
        for pivot in range(streams)
    )
    # With one or two streams a reversed cycle is the cycle itself.
    rows = dict.fromkeys(itertools.permutations(range(streams)) if orders == "all" else cycles)
    return np.array([row for row in rows if row[0] < (pivots or streams)])
