"""What every scaling is told, and how any kind of scaling is called."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from mpmht_jax.core.flax_modules import is_linen, linen_mode
from mpmht_jax.core.own_draws import takes_key
from mpmht_jax.core.own_parts import Bound, adopt, initial_key, parameters, ready
from mpmht_jax.core.part import offers
from mpmht_jax.detectors.detection import Detection
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.condition_number import log_condition, log_sinr
from mpmht_jax.signals.modulation import BitsPerSymbol, per_stream


class BitContext(NamedTuple):
    """What is known of each bit besides its LLR and rank. Each broadcasts to `[..., total bits]`.

    Attributes:
        agreement: The share of pivots that agree on the bit; None if the detector has no pivots.
        depth: The bit's place on its PAM axis: 0 for the sign bit, up to 4.
        log_condition: The log of the channel's regularised condition number; 0 is ideal.
        noise: The variance that the detector was given.
        log_sinr: ln(1 + SINR) of the bit's stream, were it filtered by LMMSE.
        order_costs: Those of the `Detection`. It and `log_sinr` are None unless the scaling has
            `reads_orders = True`, and the detector can give them.
    """

    agreement: jax.Array | None
    depth: jax.Array
    log_condition: jax.Array
    noise: Any = None
    log_sinr: Any = None
    order_costs: Any = None

    @classmethod
    def of(
        cls, found: Detection, bits_per_symbol: BitsPerSymbol, h: jax.Array, noise: jax.Array
    ) -> "BitContext":
        """The context of what a detector `found` on `h`. Compilation drops what goes unused."""
        sizes = per_stream(bits_per_symbol, h.shape[-1])
        depth = jnp.asarray([bit // 2 for size in sizes for bit in range(size)], float)
        condition = log_condition(h, noise)[..., None]
        context = cls(found.agreement, depth, condition, jnp.asarray(noise)[..., None])
        if found.order_costs is None:
            return context
        gains = log_sinr(h, noise)
        by_bit = [gains[..., i] for i, size in enumerate(sizes) for _ in range(size)]
        return context._replace(log_sinr=jnp.stack(by_bit, -1), order_costs=found.order_costs)


class ReadsOrders(Protocol):
    """A scaling that asks for the context's `order_costs`, if this is True."""

    @property
    def reads_orders(self) -> bool: ...


class MissingRankError(ValueError):
    """A rank-aware scaling met a detector that keeps no list."""


def ranks(alpha: jax.Array | None, llr: jax.Array) -> jax.Array:
    """Check that there is a rank for each LLR."""
    if alpha is None:
        raise MissingRankError(
            "alpha is None: rank-aware scaling needs a detector with a list, such as mpmht; "
            "scale other detectors with constant, clip, condition or network"
        )
    if jnp.shape(alpha) != jnp.shape(llr):
        raise ValueError(
            f"alpha has shape {jnp.shape(alpha)} and llr {jnp.shape(llr)}; "
            "pass both from the same detection"
        )
    return alpha


def known(context: BitContext | None) -> BitContext:
    """Check that the caller passed a context."""
    if context is None:
        raise ValueError("context is None, but this scaling needs one; pass an mj.BitContext")
    return context


def multiply(llr: jax.Array, gain: jax.Array) -> jax.Array:
    """`llr * gain`, with infinite LLRs taken as huge ones so that a gain of 0 gives 0, not NaN."""
    huge = float(jnp.finfo(jnp.result_type(llr, float)).max) ** 0.5
    return scaled(jnp.clip(llr, -huge, huge), gain)


def as_scaling(scaling: Any) -> Any:
    """Require a scaling. A linen module gets its initial variables, which serve every link."""
    scaling = adopt("scaling", scaling, "mj.LinearScaling(0.5) or mj.load_scaling(path)")
    if not is_linen(scaling):
        return scaling
    zeros, key = jnp.zeros((1, 1)), initial_key(0)
    context = BitContext(zeros, zeros, zeros, zeros + 1, zeros, jnp.zeros((1, 1, 2, 1)))
    arguments = [zeros, zeros] + [context] * _takes_context(scaling)
    with jax.threefry_partitionable(True), linen_mode(training=False):
        variables = scaling.init(key, *arguments, **{"key": key} if takes_key(scaling) else {})
    return Bound(scaling, variables)


def apply_scaling(
    scaling: Any, llr: jax.Array, alpha: jax.Array | None, context: BitContext | None
) -> Any:
    """Scale `llr[..., total bits]`."""
    return ready(scaling)(llr, alpha, *[context] * _takes_context(scaling))


def reads_orders(scaling: Any) -> bool:
    """Whether `scaling` asks for the context's `order_costs`."""
    return offers(scaling, ReadsOrders) and scaling.reads_orders is True


def _takes_context(scaling: Any) -> bool:
    """Whether a third argument is needed, or is an optional `context`."""
    third = [x for x in parameters(scaling).values() if x.name != "key"][2:3]
    return any(
        p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        and (p.default is p.empty or (p.name, p.default is None) == ("context", True))
        for p in third
    )
