"""The calls of the kernels, which stand in for the reference in float32 on a CPU."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.codes.circulants import circulants
from ldpc.codes.code import Code
from ldpc.codes.graph import tanner_graph
from ldpc.decoding.fixed_point import Limits, quantized, saturated
from ldpc.decoding.propagation import Beliefs, Settings, propagate
from ldpc.decoding.rules import EXACT, LIMIT
from ldpc.decoding.weights import layer_kinds
from ldpc.runtime.backend import dispatch
from ldpc.runtime.kernels.library import call_kernel


def beliefs(code: Code, settings: Settings, *inputs: jax.Array) -> Beliefs:
    """`propagate` for any LLRs. A frame with a NaN among them or its weights gives NaN."""
    # On an accelerator, decoding once more for the derivative would be a waste.
    differentiable = settings.layered and not settings.limits and jax.default_backend() == "cpu"
    return dispatch(
        partial(screened, settings, partial(propagate, code, settings)),
        partial(propagate_kernel, code, settings),
        *inputs,
        derivative=partial(screened, settings, _with_kernel_derivatives(code, settings))
        if differentiable
        else None,
    )


def screened(settings: Settings, decode: Callable, llr: jax.Array, weights: jax.Array) -> Beliefs:
    """Call `decode` with finite inputs. A broken frame counts as erased, so it never converges."""
    llr = jnp.where(jnp.isinf(llr), jnp.nan, llr) if settings.resumed else saturated(llr, LIMIT)
    broken = jnp.isnan(llr).any(1) | jnp.isnan(weights[:, 0, 0, 0])
    found = decode(
        *(jnp.where(broken.reshape(-1, *[1] * (x.ndim - 1)), 0, x) for x in (llr, weights))
    )
    return found._replace(posterior=jnp.where(broken[:, None], jnp.nan, found.posterior))


def _with_kernel_derivatives(code: Code, settings: Settings) -> Callable[..., Beliefs]:
    """The derivative is dispatched too, so its own derivatives are those of the reference."""

    def posterior(*inputs: jax.Array) -> jax.Array:
        return propagate(code, settings, *inputs).posterior

    def forward(inputs: Inputs, _: jax.Array, changes: Inputs) -> jax.Array:
        return jax.jvp(posterior, inputs, changes)[1]

    def reverse(inputs: Inputs, _: jax.Array, gradients: jax.Array) -> Inputs:
        return jax.vjp(posterior, *inputs)[1](gradients)

    def differentiate(inputs: Inputs, changes: Inputs) -> tuple[Beliefs, Beliefs]:
        found = beliefs(code, settings, *inputs)
        change = dispatch(
            forward,
            None,
            *(tuple(inputs), found.iterations, tuple(changes)),
            transposed=partial(dispatch, reverse, partial(reverse_kernel, code, settings)),
        )
        still = jax.custom_derivatives.zero_from_primal(found)
        return found, still._replace(posterior=change)

    function = jax.custom_jvp(lambda *inputs: beliefs(code, settings, *inputs))
    function.defjvp(differentiate)
    return function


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
