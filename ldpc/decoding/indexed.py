"""An iteration over any graph, by tables of indices. Frames are the last axis."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ldpc.codes.code import Code
from ldpc.codes.graph import padded_tables, tanner_graph
from ldpc.decoding.rules import CERTAIN
from ldpc.runtime.fusion import stored

# Without these promises XLA checks every index and adds atomically.
_DISTINCT: dict[str, Any] = {
    "mode": "promise_in_bounds",
    "wrap_negative_indices": False,
    "unique_indices": True,
}


class Indexed:
    """Posteriors are one [variables, frames] array, and messages an array for each table."""

    def __init__(self, code: Code) -> None:
        self.k, self.tables = code.k, _tables(code)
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

    def iterate(
        self, update: Callable, layered: bool, start: jax.Array, messages: list[jax.Array]
    ) -> tuple[jax.Array, list[jax.Array]]:
        """Update every check once. Flooding differs only in reading the posteriors of the start."""

        def layer(state: tuple, inputs: tuple) -> tuple[tuple, None]:
            (posterior, sent), (index, variables) = state, inputs
            source = (posterior if layered else start).at[variables].get(**_DISTINCT)
            new = update(source, old := sent[index])
            # With the last read of `sent` done before the write, XLA updates it in place.
            new, change = stored((new, new - old))
            posterior = posterior.at[variables].add(change, **_DISTINCT)
            return (posterior, lax.dynamic_update_index_in_dim(sent, new, index, 0)), None

        posterior, updated = start, []
        for table, sent in zip(self.tables, messages, strict=True):
            steps = (jnp.arange(len(table)), table)
            (posterior, sent), _ = lax.scan(layer, (posterior, sent), steps)
            updated.append(sent)
        return posterior, updated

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
