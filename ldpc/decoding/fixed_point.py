"""The number format of the two fixed-point rules, and its arithmetic.

The reference holds whole numbers of steps as floats, which is exact and carries a derivative.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ldpc.decoding.rules import CERTAIN, LIMIT
from ldpc.runtime.checks import check_integer
from ldpc.runtime.ranges import HasOptions, real

_WIDTHS = ("input_bits", "message_bits", "posterior_bits")


class Limits(NamedTuple):
    """The largest magnitudes, in steps."""

    input: int
    message: int
    posterior: int


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True)
class FixedPoint(HasOptions):
    """The numbers of a fixed-point rule. A width of b bits holds up to ±(2^(b-1) - 1) steps.

    Attributes:
        step: The LLR that one unit stands for. It is the pytree's one leaf. None leaves it to the
            rule: 0.25 for "fixed-min-sum", and 0.23 for "fixed-min-star".
        input_bits: The width of each received LLR. Keep it below a message's: a check must be
            able to overrule wrong inputs, or the error rate has a floor.
        message_bits: The width of what a check sends.
        posterior_bits: The width of the sums: up to 16, above a message's and at least an input's.
    """

    step: Any = real(None, 1 / LIMIT, LIMIT, scale=1 / LIMIT)
    input_bits: int = 6
    message_bits: int = 7
    posterior_bits: int = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        widest = check_integer("posterior_bits", self.posterior_bits, 3, 16)
        for name, most in zip(_WIDTHS, (widest, widest - 1, widest), strict=True):
            hint = ", or more posterior_bits"
            self._set(name, check_integer(name, getattr(self, name), 2, most, hint))

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[int, ...]]:
        widths = tuple(getattr(self, name) for name in _WIDTHS)
        return [(jax.tree_util.GetAttrKey("step"), self.step)], widths

    @classmethod
    def tree_unflatten(cls, widths: tuple[int, ...], leaves: tuple[Any]) -> "FixedPoint":
        numbers = object.__new__(cls)  # The leaf may be a placeholder or a gradient.
        vars(numbers).update(zip(("step", *_WIDTHS), (*leaves, *widths), strict=True))
        return numbers


def limits(numbers: FixedPoint, rule: str) -> Limits:
    """The limits of a format under a rule."""
    most = Limits(*(2 ** (getattr(numbers, name) - 1) - 1 for name in _WIDTHS))
    if rule != "fixed-min-star":
        return most
    # Inputs may be as wide as messages, for a finer step, yet a message must overrule one.
    return most._replace(input=min(most.input, max(1, 3 * most.message // 4)))


def saturated(x: jax.Array, limit: Any) -> jax.Array:
    """`x` within ±limit. Unlike `clip`, it passes the whole derivative at the limit itself."""
    return jnp.where(x > limit, limit, jnp.where(x < -limit, -limit, x))


def quantized(steps: jax.Array, limit: int) -> jax.Array:
    """The nearest whole number within ±limit, ties to even. The derivative skips the rounding."""
    steps = saturated(steps, limit)
    fixed = lax.stop_gradient(steps)
    return jnp.round(fixed) + (steps - fixed)


def accepted(
    limits: Limits, offset: jax.Array, posterior: jax.Array, old: jax.Array, new: jax.Array
) -> jax.Array:
    """As much of the message `new` as `posterior`, which holds the `old` one, has room for.

    A check keeps only that. If it kept all, it would later take back more than it gave, and
    confident bits would wear down until they flip.
    """
    # The rule's inputs saturate as the posteriors do, which limits a message too.
    largest = jnp.minimum(limits.message, limits.posterior - offset)
    new, rest = saturated(new, lax.broadcast_to_rank(largest, new.ndim)), posterior - old
    return jnp.where(posterior < CERTAIN, saturated(rest + new, limits.posterior) - rest, 0)
