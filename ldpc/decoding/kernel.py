"""The Python side of decode.cc."""

import jax
import numpy as np

from ldpc.codes.code import Code
from ldpc.codes.graph import tanner_graph
from ldpc.decoding.propagation import Beliefs, Settings
from ldpc.decoding.rules import EXACT, LIMIT
from ldpc.runtime.kernels.library import call_kernel


def propagate_kernel(
    code: Code, settings: Settings, llr: jax.Array, factor: jax.Array, offset: jax.Array
) -> Beliefs:
    """Stand in for `ldpc.decoding.propagation.propagate` in float32 on the CPU."""
    graph, count = tanner_graph(code), len(llr)
    tables = (graph.matrix.indices, graph.matrix.indptr, graph.layers, graph.sent)
    results = [
        jax.ShapeDtypeStruct((count, graph.matrix.shape[1]), np.float32),
        jax.ShapeDtypeStruct((count,), np.bool_),
        jax.ShapeDtypeStruct((count,), np.int32),
    ]
    arguments = (llr, factor, offset, *(table.astype(np.int32) for table in tables))
    options = {"k": code.k, "limit": LIMIT, "exact": EXACT, **settings._asdict()}
    return Beliefs(*call_kernel("decode", results, *arguments, **options))
