"""What every scaling shares: its inputs, and parameters that stay in range."""

from typing import Any, NamedTuple, Protocol

import flax.linen as nn
import jax
import jax.numpy as jnp

from mpmht_jax.detectors.detection import Detection
from mpmht_jax.parts.part import Part
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.condition_number import log_condition, log_sinr
from mpmht_jax.signals.modulation import BitsPerSymbol, per_stream


class _BitItems(NamedTuple):
    agreement: jax.Array | None
    depth: jax.Array
    log_condition: jax.Array


class _ListItems(NamedTuple):
    agreement: jax.Array | None
    depth: jax.Array
    log_condition: jax.Array
    log_sinr: jax.Array
    order_costs: jax.Array


class BitContext(_BitItems):
    """What is known of each bit besides its LLR and rank. Each broadcasts to `[..., total bits]`.

    Attributes:
        agreement: The share of pivots that agree on the bit; None if the detector has no pivots.
        depth: The bit's place on its PAM axis: 0 for the sign bit, up to 4.
        log_condition: The log of the channel's regularised condition number; 0 is ideal.
        noise: The variance that the detector was given. It is no item of the tuple, and is None
            unless the context comes from `of`.
    """

    noise: Any = None  # A further item would break programs that unpack the tuple.

    @classmethod
    def of(
        cls, found: Detection, bits_per_symbol: BitsPerSymbol, h: jax.Array, noise: jax.Array
    ) -> Any:
        """The context of what a detector `found` on `h`. Compilation drops what goes unused."""
        sizes = per_stream(bits_per_symbol, h.shape[-1])
        depth = jnp.asarray([bit // 2 for size in sizes for bit in range(size)], float)
        context = cls(found.agreement, depth, log_condition(h, noise)[..., None])
        if found.order_costs is None:
            return with_noise(context, noise)
        gains = log_sinr(h, noise)
        by_bit = [gains[..., i] for i, size in enumerate(sizes) for _ in range(size)]
        return with_noise(ListContext(*context, jnp.stack(by_bit, -1), found.order_costs), noise)


class ListContext(_ListItems):
    """The `BitContext` of a detection that has `order_costs`, with two more fields.

    Attributes:
        log_sinr: ln(1 + SINR) of the bit's stream, were it filtered by LMMSE.
        order_costs: Those of the `Detection`.
    """

    noise: Any = None


def with_noise(context: Any, noise: Any) -> Any:
    """`context` with the attribute `noise[..., 1]`."""
    context.noise = jnp.asarray(noise)[..., None]
    return context


class ReadsOrders(Protocol):
    """A scaling that asks for a `ListContext`, if this is True."""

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


class ModulePart(Part, nn.Module):
    """A linen module that is also a pytree of its real options."""

    def __post_init__(self) -> None:
        Part.__post_init__(self)
        nn.Module.__post_init__(self)

    @nn.nowrap
    def _fields(self) -> dict[str, Any]:
        return {name: value for name, value in Part._fields(self).items() if name != "parent"}

    @classmethod
    def _blank(cls) -> Any:
        module = object.__new__(cls)
        module._set("parent", None)
        module._set("name", None)
        nn.Module.__post_init__(module)
        return module


# Parameters are mirrored at their limits. Unlike a clip or a sigmoid, a mirror leaves the gradient
# its full size everywhere, so any optimiser recovers from any start, the limits included.


def mirror_positive(raw: jax.Array) -> jax.Array:
    """Fold the real line onto [0, ∞)."""
    return jnp.where(raw < 0, -raw, raw)


def mirror_unit(raw: jax.Array) -> jax.Array:
    """Fold the real line onto [0, 1]."""
    phase = raw % 2
    return jnp.where(phase > 1, 2 - phase, phase)


def multiply(llr: jax.Array, gain: jax.Array) -> jax.Array:
    """`llr * gain`, with infinite LLRs taken as huge ones so that a gain of 0 gives 0, not NaN."""
    huge = float(jnp.finfo(jnp.result_type(llr, float)).max) ** 0.5
    return scaled(jnp.clip(llr, -huge, huge), gain)
