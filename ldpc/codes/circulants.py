"""A Tanner graph as whole circulants, for decoders that rotate blocks instead of indexing bits."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ldpc.codes.code import Code
from ldpc.codes.graph import tanner_graph


class Circulants(NamedTuple):
    """Blocks of Z variables, and layers of Z checks. Without that structure, Z is 1.

    A layer rotates each of its blocks, `block[(i + turn) % Z]`, so that place i belongs to its
    check i, and leaves it so. After the last layer, all blocks are back where they began.
    """

    block: np.ndarray
    """[circulants] the block of each, layer by layer."""
    turn: np.ndarray
    """[circulants]"""
    layers: np.ndarray
    """[layers + 1] the first circulant of each layer."""
    live: np.ndarray
    """[layers, Z] which checks are in the graph."""
    vacant: np.ndarray
    """[blocks, Z] the places that hold no variable. They count as certain zeros."""
    place: np.ndarray
    """[variables] where each is, as block * Z + i."""
    slot: np.ndarray
    """[edges] where each is, as circulant * Z + i."""


@lru_cache(maxsize=64)
def circulants(code: Code) -> Circulants:
    """The circulants of `tanner_graph(code)`, with its checks and their edges in the same order."""
    graph, z = tanner_graph(code), code.lifting
    rows = graph.rows if z > 1 else np.arange(len(graph.rows))
    layer, check = np.unique(rows // z, return_inverse=True)[1], rows % z
    blocks, block = np.unique(graph.columns // z, return_inverse=True)
    index = graph.columns % z

    owner, variable = (
        np.repeat(np.arange(len(rows)), np.diff(graph.matrix.indptr)),
        graph.matrix.indices,
    )
    pair = layer[owner] * len(blocks) + block[variable]
    _, edge, circulant = np.unique(pair, return_index=True, return_inverse=True)
    slot = circulant * z + check[owner]
    owner, variable = owner[edge], variable[edge]
    shift = (index[variable] - check[owner]) % z

    rest, turn = np.zeros(len(blocks), int), np.zeros_like(shift)
    np.put(rest, block[variable], shift)  # Of repeated indices, the last counts.
    for i, own in enumerate(block[variable] if z > 1 else ()):
        turn[i], rest[own] = (shift[i] - rest[own]) % z, shift[i]

    live = np.zeros((layer.max(initial=-1) + 1, z), bool)
    live[layer, check] = True
    place, vacant = block * z + (index - rest[block]) % z, np.ones((len(blocks), z), bool)
    vacant.flat[place] = False
    bounds = np.searchsorted(layer[owner], np.arange(len(live) + 1))
    tables = (x.astype(np.int32) for x in (block[variable], turn, bounds))
    return Circulants._make((*tables, live, vacant, place.astype(np.int32), slot.astype(np.int32)))
