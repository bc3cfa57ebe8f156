"""The Python side of the kernels. Each takes float32 on the CPU."""

from collections.abc import Sequence
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.codes.circulants import circulants
from ldpc.codes.code import Code
from ldpc.codes.graph import tanner_graph
from ldpc.decoding.fixed_point import Limits, quantized, saturated
from ldpc.decoding.propagation import Beliefs, Settings
from ldpc.decoding.rules import EXACT, LIMIT
from ldpc.decoding.weights import layer_kinds
from ldpc.runtime.kernels.library import call_kernel

Inputs = tuple[jax.Array, jax.Array]
"""The arrays that `propagate` takes; or changes of them, or gradients in them."""


def propagate_kernel(code: Code, settings: Settings, *inputs: jax.Array) -> Beliefs:
    """Stand in for `propagate` inside `screened`."""
    if settings.limits:
        return _fixed_point(code, settings, settings.limits, *inputs)
    results = _results(code, settings, inputs[0], np.float32)
    return Beliefs(*_call("decode", code, settings, results, inputs))


def reverse_kernel(
    code: Code, settings: Settings, inputs: Inputs, used: jax.Array, gradients: jax.Array
) -> tuple[jax.Array, ...]:
    """From `gradients` in the posteriors after `used` iterations to those in finite `inputs`."""
    results = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in inputs]
    return tuple(_call("decode_reverse", code, settings, results, inputs, used, gradients))


def _results(
    code: Code, settings: Settings, llr: jax.Array, dtype: type
) -> list[jax.ShapeDtypeStruct]:
    width = llr.shape[1] if settings.resumed else tanner_graph(code).matrix.shape[1]
    return [
        jax.ShapeDtypeStruct((len(llr), width), dtype),
        jax.ShapeDtypeStruct((len(llr),), np.bool_),
        jax.ShapeDtypeStruct((len(llr),), np.int32),
    ]


def _call(
    name: str, code: Code, settings: Settings, results: list, inputs: tuple, *more: jax.Array
) -> Sequence[jax.Array]:
    graph = tanner_graph(code)
    tables = (
        graph.matrix.indices,
        graph.matrix.indptr,
        graph.layers,
        layer_kinds(code)[1],
        graph.sent,
    )
    arguments = (*inputs, *(table.astype(np.int32) for table in tables), *more)
    options = {"k": code.k, "limit": LIMIT, "exact": EXACT, **settings._asdict()}
    del options["limits"]
    return call_kernel(name, results, *arguments, **options)


def _fixed_point(
    code: Code, settings: Settings, limits: Limits, llr: jax.Array, weights: jax.Array
) -> Beliefs:
    graph, sent = circulants(code), tanner_graph(code).sent
    distinct, repeat = np.unique(sent, return_inverse=True)
    (inputs, outputs), kinds = _stretches(code), layer_kinds(code)[1]
    if settings.resumed:
        inputs, limits = outputs, limits._replace(input=limits.posterior)
    elif len(distinct) < code.n:  # The kernel takes each variable once, so repeats are added here.
        steps = quantized(saturated(llr, LIMIT) * weights[:, 0, 0, :1], limits.input)
        llr = jnp.zeros_like(llr, shape=(len(llr), len(distinct))).at[:, repeat].add(steps)
        weights, limits = weights.at[..., 0].set(1), limits._replace(input=limits.posterior)
    if code.lifting == 1:  # Each check is then a layer of circulants.
        kinds = np.repeat(kinds, np.diff(tanner_graph(code).layers))
    slots = graph.slot if settings.resumed else graph.slot[:0]
    checks = graph.block, graph.turn, graph.layers, kinds, graph.live
    tables = *checks, graph.vacant, inputs, outputs, slots
    results = _results(code, settings, llr, np.int8 if limits.posterior < 128 else np.int16)
    options = {"iterations": settings.iterations, "early_stop": settings.early_stop}
    options |= {"k": code.k, "min_star": settings.sum_product, **limits._asdict()}
    steps, converged, used, broken = call_kernel(
        "decode_fixed", [*results, results[1]], llr, weights, *tables, limit=LIMIT, **options
    )
    return Beliefs(jnp.where(broken[:, None], jnp.nan, steps.astype(np.float32)), converged, used)


@lru_cache(maxsize=64)
def _stretches(code: Code) -> list[np.ndarray]:
    """For the kernel's inputs and outputs, [runs, 3]: the first value, its place and the length."""
    sent, place = tanner_graph(code).sent, circulants(code).place
    distinct, tables = np.unique(sent), []
    for places in (place[sent if len(distinct) == code.n else distinct], place):
        first = np.flatnonzero((np.diff(places, prepend=-2) != 1) | (places % code.lifting == 0))
        runs = [first, places[first], np.diff(first, append=len(places))]
        tables.append(np.stack(runs, 1).astype(np.int32))
    return tables
