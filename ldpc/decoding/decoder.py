"""The decoder's public call: argument checks, rate recovery and the result."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.codes.code import Code, check_code
from ldpc.codes.graph import tanner_graph
from ldpc.decoding.kernel import propagate_kernel
from ldpc.decoding.propagation import Settings, propagate
from ldpc.decoding.rules import LIMIT, RULES
from ldpc.runtime.arrays import frames
from ldpc.runtime.backend import dispatch, use_backend
from ldpc.runtime.checks import check_flag, check_integer, match_choice
from ldpc.runtime.programs import compiled

SCHEDULES = ("layered", "flooding")
MAX_ITERATIONS = 10_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Decoded:
    """What `decode` returns. If a codeword's input holds a NaN, all its LLRs are NaN."""

    bits: jax.Array
    """[..., k] uint8 decisions."""
    llr: jax.Array
    """[..., k] posteriors of the information bits."""
    converged: jax.Array
    """[...] whether the decisions meet every check, with no information bit left at LLR 0."""
    iterations: jax.Array
    """[...] int32 iterations run."""
    sent_llr: jax.Array
    """[..., n] posteriors of the sent bits."""
    extrinsic: jax.Array
    """[..., n] what all the other inputs say about each sent bit."""


def decode(
    code: Code,
    llr: ArrayLike,
    iterations: int = 12,
    rule: str = "sum-product",
    schedule: str = "layered",
    early_stop: bool = True,
    factor: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    backend: str | None = None,
) -> Decoded:
    """Decode [..., n] LLRs, ln P(0)/P(1), by belief propagation.

    Args:
        llr: Magnitudes above 32,768, infinity too, count as 32,768.
        iterations: The most that a codeword gets.
        rule: One of `RULES`.
        schedule: One of `SCHEDULES`.
        early_stop: Stop each codeword once it has converged. This saves no time in a gradient.
        factor: Scales the messages of "normalized-min-sum"; 0.75 by default. Differentiable.
        offset: Shrinks the messages of "offset-min-sum"; 0.5 by default. Differentiable.
            A negative factor or offset is an error; if it is traced, the result is NaN.
        backend: "jax" forces the JAX definition; see `use_backend`.
    """
    check_code(code)
    llr = frames("llr", llr, "n", code.n)
    if not (jnp.issubdtype(llr.dtype, jnp.floating) or llr.dtype.kind == "i"):
        raise ValueError(f"llr has dtype {llr.dtype}; pass signed real values, ln P(0)/P(1)")
    iterations = check_integer("iterations", iterations, 1, MAX_ITERATIONS)
    rule = match_choice("rule", rule, RULES)
    schedule = match_choice("schedule", schedule, SCHEDULES)
    check_flag("early_stop", early_stop)
    factor = _correction("factor", factor, rule, "normalized-min-sum", default=0.75, neutral=1.0)
    offset = _correction("offset", offset, rule, "offset-min-sum", default=0.5, neutral=0.0)
    settings = Settings(iterations, rule == "sum-product", schedule == "layered", bool(early_stop))
    with use_backend(backend):
        return _decode(code, settings, llr, factor, offset)


def _correction(
    name: str, value: ArrayLike | None, rule: str, owner: str, default: float, neutral: float
) -> ArrayLike:
    """The factor or the offset: every min-sum rule is max(factor * least - offset, 0)."""
    if value is None:
        return default if rule == owner else neutral
    if rule != owner:
        raise ValueError(f"{name}={value} has no effect on rule={rule!r}; use rule={owner!r}")
    traced = isinstance(value, jax.core.Tracer)
    number = value if isinstance(value, jax.Array) else np.asarray(value)
    real = jnp.issubdtype(number.dtype, jnp.floating) or number.dtype.kind in "iu"
    if number.shape or not real or not (traced or 0 <= float(number) <= LIMIT):
        raise ValueError(f"{name}={value!r} is not allowed; use one number from 0 to {LIMIT:.0f}")
    return number


@compiled
def _decode(
    code: Code, settings: Settings, llr: jax.Array, factor: jax.Array, offset: jax.Array
) -> Decoded:
    graph, batch = tanner_graph(code), llr.shape[:-1]
    dtype = jnp.float64 if llr.dtype == jnp.float64 else jnp.float32
    llr = llr.reshape(-1, code.n).astype(dtype)
    corrections = jnp.stack([jnp.asarray(x).astype(dtype) for x in (factor, offset)])
    allowed = ((corrections >= 0) & (corrections <= LIMIT)).all()
    broken = jnp.isnan(llr).any(1, keepdims=True) | ~allowed
    # A broken frame is decoded as one that was erased, which never converges.
    llr = jnp.where(broken, 0, jnp.clip(llr, -LIMIT, LIMIT))
    corrections = jnp.where(broken.T, 0, corrections[:, None])
    definition, kernel = (partial(f, code, settings) for f in (propagate, propagate_kernel))
    posterior, converged, used = dispatch(definition, kernel, llr, *corrections)
    posterior = jnp.where(broken, jnp.nan, posterior)
    info, sent = posterior[:, : code.k], posterior[:, graph.sent]
    flat = Decoded((info < 0).astype(jnp.uint8), info, converged, used, sent, sent - llr)
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), flat)
