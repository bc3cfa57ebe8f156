"""The decoder's public call: argument checks, rate recovery and the result."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ldpc.codes import transport_steps as steps
from ldpc.codes.code import Code, check_code
from ldpc.codes.graph import tanner_graph
from ldpc.codes.transport import Transport
from ldpc.decoding.fixed_point import FixedPoint, limits, quantized, saturated
from ldpc.decoding.kernel import beliefs
from ldpc.decoding.min_star import correction_table, packed
from ldpc.decoding.options import FIXED_POINT_RULES, check_step, checked_choices, number_format
from ldpc.decoding.propagation import Settings
from ldpc.decoding.rules import LIMIT
from ldpc.decoding.state import DecoderState, check_state, resumed
from ldpc.decoding.weights import checked_weight, weight_table
from ldpc.runtime.arrays import checked_llr, working_type
from ldpc.runtime.backend import use_backend
from ldpc.runtime.checks import check_flag
from ldpc.runtime.internals import is_traced
from ldpc.runtime.programs import compiled
from ldpc.runtime.sharding import varying


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Decoded:
    """What `decode` returns. If a codeword's input holds a NaN, all its LLRs are NaN.

    A transport block has converged when all its code blocks have, after the most `iterations`.
    """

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
    state: DecoderState | None = None
    """Where decoding stopped, if it was given a state."""
    crc_ok: jax.Array | None = None
    """[...] whether every CRC of a transport block holds, and not by undecided bits alone."""


def decode(
    code: Code | Transport,
    llr: ArrayLike,
    iterations: int = 12,
    rule: str = "sum-product",
    schedule: str = "layered",
    early_stop: bool = True,
    factor: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    backend: str | None = None,
    fixed_point: FixedPoint | None = None,
    damping: ArrayLike | None = None,
    state: DecoderState | None = None,
) -> Decoded:
    """Decode [..., n] LLRs, ln P(0)/P(1), by belief propagation.

    Args:
        llr: Magnitudes above 32,768, infinity too, count as 32,768.
        iterations: The most that a codeword gets.
        rule: One of `RULES`.
        schedule: One of `SCHEDULES`.
        early_stop: Stop each codeword once it has converged.
        factor: Scales the messages of "normalized-min-sum"; 0.75 by default.
        offset: Shrinks the messages of "offset-min-sum" and "fixed-min-sum"; 0.5 by default.
        backend: "jax" forces the JAX reference; see `use_backend`.
        fixed_point: The step and the widths of the two "fixed" rules.
        damping: The share of its last value that a message keeps, up to 15/16. None by default.
        state: An earlier result's, to go on from its messages with these LLRs in place of its
            own; or `DecoderState()`, to start afresh and be given a state.

    The factor, offset and damping are differentiable. Each is a number, `[iterations]`, or
    `[iterations, degrees]`, whose column d serves checks of degree d and whose last also those
    above. One out of range is an error; if traced, it gives NaN. So does a step at which the
    default offset would round to 0.
    """
    block, blocks = (code.block, (code.blocks,)) if isinstance(code, Transport) else (code, ())
    check_code(block)
    llr = checked_llr(llr, code.n)
    iterations, rule, schedule = checked_choices(iterations, rule, schedule)
    check_flag("early_stop", early_stop)
    given = {"factor": factor, "offset": offset, "damping": damping}
    weights = {name: checked_weight(name, x, rule, iterations) for name, x in given.items()}
    if numbers := _numbers(fixed_point, rule):
        check_step(rule, numbers.step, offset)
        if rule == "fixed-min-sum" and offset is None and is_traced(numbers.step):
            usual = weights["offset"]
            weights["offset"] = jnp.where(numbers.step < 2 * usual, usual, jnp.nan)
    check_state(state, block, llr.shape[:-1] + blocks)
    choices = (rule in ("sum-product", "fixed-min-star"), schedule == "layered", bool(early_stop))
    extras = (damping is not None, state is not None)
    settings = Settings(iterations, *choices, *extras, limits(numbers, rule) if numbers else None)
    with use_backend(backend):
        run = _decode_transport if blocks else _decode
        return run(code, settings, llr, weights, numbers and numbers.step, state)


def _numbers(numbers: FixedPoint | None, rule: str) -> FixedPoint | None:
    """The number format, or None for floating point."""
    if numbers is not None and not isinstance(numbers, FixedPoint):
        raise ValueError(f"fixed_point={numbers!r} is not allowed; pass ldpc.FixedPoint(...)")
    if rule not in FIXED_POINT_RULES:
        if numbers is not None:
            raise ValueError(
                f"fixed_point={numbers} has no effect on rule={rule!r}; use rule="
                "'fixed-min-sum' or 'fixed-min-star'"
            )
        return None
    return number_format(rule, numbers)


@compiled
def _decode_transport(code: Transport, settings: Settings, llr: jax.Array, *more: Any) -> Decoded:
    """`_decode` for all code blocks at once."""
    batch, dtype = llr.shape[:-1], working_type(llr)
    own = saturated(llr.reshape(-1, code.n).astype(dtype), LIMIT)
    buffers = steps.combine(code, steps.scramble(code, own))
    found = _decode(code.block, settings, buffers, *more)
    sent, whole = (
        steps.scramble(code, steps.select(code, x))
        for x in (found.sent_llr, found.extrinsic + saturated(buffers, LIMIT))
    )
    # Undecided bits read as 0, and zeros meet every CRC. So a code block without a 1 counts only
    # if all its bits are decided. With a 1, its CRC is as good a test as ever.
    heard = ((found.llr < 0).any(2) | (found.llr > 0).all(2)).all(1)
    flat = dataclasses.replace(
        found,
        bits=steps.payload(code, found.bits),
        llr=steps.payload(code, found.llr),
        converged=found.converged.all(1),
        iterations=found.iterations.max(1),
        sent_llr=sent,
        extrinsic=whole - own,
        crc_ok=steps.crcs_hold(code, found.bits) & heard,
    )
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), flat)


@compiled
def _decode(
    code: Code,
    settings: Settings,
    llr: jax.Array,
    weights: dict[str, jax.Array],
    step: jax.Array | None,
    state: DecoderState | None,
) -> Decoded:
    batch, dtype = llr.shape[:-1], working_type(llr)
    llr, weights, step = jax.tree.map(lambda x: jnp.asarray(x).astype(dtype), (llr, weights, step))
    state = jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]).astype(dtype), state)
    values, table = llr.reshape(-1, code.n), weight_table(code, weights)
    own, gain = saturated(values, LIMIT), None
    if step is not None and settings.limits:
        gain = 1 / jnp.where((step >= 1 / LIMIT) & (step <= LIMIT), step, jnp.nan)
        own = quantized(own * gain, settings.limits.input)
        offset = quantized(table[..., 1] * gain, settings.limits.posterior)
        table = table.at[..., 0].multiply(1 if state else gain).at[..., 1].set(offset)
        if settings.sum_product:
            falls = packed(correction_table(step, settings.limits)).astype(dtype)
            table = table.at[..., 1].set(step).at[..., 2].set(falls)
        table = jnp.where(jnp.isnan(gain), jnp.nan, table)
    if state:
        values = resumed(code, state, own, settings.limits, gain)
    inputs = varying((values, jnp.broadcast_to(table, (len(values), *table.shape))))
    found, converged, used = beliefs(code, settings, *inputs)

    def as_llr(x: jax.Array) -> jax.Array:
        return x if step is None else x * step

    graph = tanner_graph(code)
    info, sent = found[:, : code.k], found[:, graph.sent]
    state = state and DecoderState(*map(as_llr, (own, *jnp.hsplit(found, graph.matrix.shape[1:]))))
    bits = (info < 0).astype(jnp.uint8)
    flat = Decoded(bits, as_llr(info), converged, used, as_llr(sent), as_llr(sent - own), state)
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), flat)
