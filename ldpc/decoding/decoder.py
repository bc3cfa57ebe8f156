"""The decoder's public call: argument checks, rate recovery and the result."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.codes.code import Code, check_code
from ldpc.codes.graph import tanner_graph
from ldpc.decoding.choice import beliefs
from ldpc.decoding.fixed_point import FixedPoint, limits, quantized, saturated
from ldpc.decoding.propagation import Settings
from ldpc.decoding.rules import LIMIT, RULES
from ldpc.runtime.arrays import frames
from ldpc.runtime.backend import use_backend
from ldpc.runtime.checks import check_flag, check_integer, match_choice
from ldpc.runtime.programs import compiled
from ldpc.runtime.varying import varying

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
    fixed_point: FixedPoint | None = None,
) -> Decoded:
    """Decode [..., n] LLRs, ln P(0)/P(1), by belief propagation.

    Args:
        llr: Magnitudes above 32,768, infinity too, count as 32,768.
        iterations: The most that a codeword gets.
        rule: One of `RULES`.
        schedule: One of `SCHEDULES`.
        early_stop: Stop each codeword once it has converged.
        factor: Scales the messages of "normalized-min-sum"; 0.75 by default. Differentiable.
        offset: Shrinks the messages of "offset-min-sum" and "fixed-min-sum"; 0.5 by default.
            Differentiable. A negative factor or offset is an error; if traced, it gives NaN.
        backend: "jax" forces the JAX definition; see `use_backend`.
        fixed_point: The step and the widths of "fixed-min-sum"; `FixedPoint()` by default.
    """
    check_code(code)
    llr = frames("llr", llr, "n", code.n)
    if not (jnp.issubdtype(llr.dtype, jnp.floating) or llr.dtype.kind == "i"):
        raise ValueError(f"llr has dtype {llr.dtype}; pass signed real values, ln P(0)/P(1)")
    iterations = check_integer("iterations", iterations, 1, MAX_ITERATIONS)
    rule = match_choice("rule", rule, RULES)
    schedule = match_choice("schedule", schedule, SCHEDULES)
    check_flag("early_stop", early_stop)
    factor = _correction("factor", factor, rule, ("normalized-min-sum",), default=0.75, neutral=1.0)
    shrinking = ("offset-min-sum", "fixed-min-sum")
    offset = _correction("offset", offset, rule, shrinking, default=0.5, neutral=0.0)
    numbers = _numbers(fixed_point, rule, schedule)
    choices = (rule == "sum-product", schedule == "layered", bool(early_stop))
    settings = Settings(iterations, *choices, limits(numbers) if numbers else None)
    with use_backend(backend):
        return _decode(code, settings, llr, numbers.step if numbers else factor, offset)


def _correction(
    name: str, value: ArrayLike | None, rule: str, owners: tuple, default: float, neutral: float
) -> ArrayLike:
    """The factor or the offset: every min-sum rule is max(factor * least - offset, 0)."""
    if value is None:
        return default if rule in owners else neutral
    if rule not in owners:
        raise ValueError(f"{name}={value} has no effect on rule={rule!r}; use rule={owners[0]!r}")
    traced = isinstance(value, jax.core.Tracer)
    number = value if isinstance(value, jax.Array) else np.asarray(value)
    real = jnp.issubdtype(number.dtype, jnp.floating) or number.dtype.kind in "iu"
    if number.shape or not real or not (traced or 0 <= float(number) <= LIMIT):
        raise ValueError(f"{name}={value!r} is not allowed; use one number from 0 to {LIMIT:.0f}")
    return number


def _numbers(numbers: FixedPoint | None, rule: str, schedule: str) -> FixedPoint | None:
    """The number format, or None for floating point."""
    if numbers is not None and not isinstance(numbers, FixedPoint):
        raise ValueError(f"fixed_point={numbers!r} is not allowed; pass ldpc.FixedPoint(...)")
    if rule != "fixed-min-sum":
        if numbers is not None:
            raise ValueError(
                f"fixed_point={numbers} has no effect on rule={rule!r}; use rule='fixed-min-sum'"
            )
        return None
    if schedule != "layered":
        raise ValueError(f"rule={rule!r} has no schedule={schedule!r}; use schedule='layered'")
    return numbers or FixedPoint()


@compiled
def _decode(
    code: Code, settings: Settings, llr: jax.Array, scale: jax.Array, offset: jax.Array
) -> Decoded:
    """`scale` is the factor, or in fixed point the step."""
    batch, dtype = llr.shape[:-1], jnp.float64 if llr.dtype == jnp.float64 else jnp.float32
    llr = llr.reshape(-1, code.n).astype(dtype)
    scale, offset = (jnp.asarray(x).astype(dtype) for x in (scale, offset))
    least = 1 / LIMIT if settings.limits else 0
    allowed = (least <= scale) & (scale <= LIMIT) & (offset >= 0) & (offset <= LIMIT)
    factor, own = jnp.where(allowed, scale, jnp.nan), saturated(llr, LIMIT)
    if settings.limits:
        factor = 1 / factor
        offset = quantized(offset * factor, settings.limits.posterior)
        own = quantized(own * factor, settings.limits.input)
    inputs = varying((llr, jnp.full(len(llr), factor), jnp.full(len(llr), offset)))
    posterior, converged, used = beliefs(code, settings, *inputs)
    info, sent = posterior[:, : code.k], posterior[:, tanner_graph(code).sent]
    llrs = [x * scale if settings.limits else x for x in (info, sent, sent - own)]
    flat = Decoded((info < 0).astype(jnp.uint8), llrs[0], converged, used, *llrs[1:])
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), flat)
