"""An iteration over any graph, by tables of indices. Frames are the last axis."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from ldpc.codes.code import Code
from ldpc.codes.graph import padded_tables, tanner_graph
from ldpc.decoding.rules import CERTAIN
from ldpc.runtime.fusion import materialized

# Without these promises XLA checks every index and adds atomically.
_DISTINCT: dict[str, Any] = {
    "mode": "promise_in_bounds",
    "wrap_negative_indices": False,
    "unique_indices": True,
}


class Indexed:
    """Posteriors are one [variables, frames] array, and messages an array for each table."""

    def __init__(self, code: Code) -> None:
        self.code, self.k, self.tables = code, code.k, _tables(code)
        self.variables = tanner_graph(code).matrix.shape[1]

    def arrange(self, prior: jax.Array) -> jax.Array:
        """The posteriors, from [variables, frames] priors."""
        extra = max([table.max() + 1 - self.variables for table in self.tables] + [0])
        return jnp.pad(prior, ((0, extra), (0, 0)), constant_values=CERTAIN)

    def restore(self, posterior: jax.Array) -> jax.Array:
        """Invert `arrange`."""
        return posterior[: self.variables]

    def silence(self, posterior: jax.Array) -> list[jax.Array]:
        """Messages that say nothing."""
        width = posterior.shape[1]
        return [jnp.zeros_like(posterior, shape=(*table.shape, width)) for table in self.tables]

    def arrange_messages(self, heard: jax.Array) -> list[jax.Array]:
        """The messages, from [edges, frames]."""
        return [jnp.pad(heard, ((0, 1), (0, 0)))[table] for table in _edges(self.code)[0]]

    def restore_messages(self, messages: list[jax.Array], like: jax.Array) -> jax.Array:
        """Invert `arrange_messages`."""
        flat = [lax.collapse(x, 0, 3) for x in messages]
        return jnp.concatenate([like[:0], *flat])[_edges(self.code)[1]]

    def iterate(
        self,
        update: Callable,
        keep: Callable,
        layered: bool,
        start: jax.Array,
        messages: list[jax.Array],
    ) -> tuple[jax.Array, list[jax.Array]]:
        """Update every check once. Flooding differs only in reading the posteriors of the start."""

        def layer(state: tuple, inputs: tuple) -> tuple[tuple, None]:
            (posterior, sent), (index, number, variables) = state, inputs
            source = (posterior if layered else start).at[variables].get(**_DISTINCT)
            new = update(number, source, old := sent[index])
            # With the last read of `sent` done before the write, XLA updates it in place.
            new, change = materialized((new, new - old))
            posterior = posterior.at[variables].add(change, **_DISTINCT)
            return (posterior, lax.dynamic_update_index_in_dim(sent, new, index, 0)), None

        posterior, updated, first = start, [], 0
        for table, sent in zip(self.tables, messages, strict=True):
            steps = (jnp.arange(len(table)), first + jnp.arange(len(table)), table)
            first += len(table)
            (posterior, sent), _ = lax.scan(layer, (posterior, sent), steps)
            updated.append(sent)
        return keep((start, messages), (posterior, updated))

    def solved(self, posterior: jax.Array) -> jax.Array:
        """Whether the decisions meet every check, and every information bit has one."""
        good = (posterior[: self.k] != 0).all(0)
        for table in self.tables:
            ones = (posterior < 0)[table]
            good &= ~lax.reduce(ones, False, lax.bitwise_xor, (1,)).any((0, 1))
        return good


@lru_cache(maxsize=64)
def _tables(code: Code) -> list[np.ndarray]:
    """[layers, degree, checks] tables of variables, none of which recurs within a layer."""
    graph = tanner_graph(code)
    tables = padded_tables(graph.matrix, graph.layers)
    for layer in (layer for table in tables for layer in table):
        padding = layer == graph.matrix.shape[1]
        layer[padding] += np.arange(padding.sum(), dtype=np.int32)
    return tables


@lru_cache(maxsize=64)
def _edges(code: Code) -> tuple[list[np.ndarray], np.ndarray]:
    """The edge at each entry of the tables, and the entry of each edge."""
    matrix, layers = tanner_graph(code)[:2]
    arrays = matrix.data, np.arange(matrix.nnz), matrix.indptr
    tables = padded_tables(sparse.csr_array(arrays, shape=(matrix.shape[0], matrix.nnz)), layers)
    entries = np.concatenate([np.zeros(0, int), *(table.ravel() for table in tables)])
    return tables, np.argsort(entries)[: matrix.nnz].astype(np.int32)
