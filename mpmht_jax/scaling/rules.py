"""Scalings with one parameter, and chains of scalings."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from mpmht_jax.parts.part import Part, child, in_range, real, void_unless
from mpmht_jax.scaling.context import (
    BitContext,
    apply_scaling,
    as_scaling,
    known,
    multiply,
    ranks,
    reads_orders,
)


class Scaling(Part):
    """The base of our scalings. A subclass writes `scale`."""

    def __call__(
        self, llr: jax.Array, alpha: jax.Array | None = None, context: BitContext | None = None
    ) -> jax.Array:
        """Scale `llr[..., total bits]`, whose ranks are `alpha`."""
        return void_unless(in_range(self), self.scale(llr, alpha, context))

    def scale(self, llr: jax.Array, alpha: Any, context: Any) -> jax.Array:
        """The same, for parameters that are in range."""
        raise NotImplementedError


class Rule(Scaling):
    """A scaling whose only field is its parameter."""


@dataclass(frozen=True)
class LinearScaling(Rule):
    """The paper's g = 1 − βα, with β from 0 to 1."""

    beta: float = real(0.5, 0, 1)

    def scale(self, llr: jax.Array, alpha: Any, context: Any) -> jax.Array:
        return multiply(llr, 1 - self.beta * ranks(alpha, llr))


@dataclass(frozen=True)
class ExponentialScaling(Rule):
    """The paper's g = exp(−γα), with γ at 0 or above."""

    gamma: float = real(0.5, 0)

    def scale(self, llr: jax.Array, alpha: Any, context: Any) -> jax.Array:
        return multiply(llr, jnp.exp(-self.gamma * ranks(alpha, llr)))


@dataclass(frozen=True)
class ConstantScaling(Rule):
    """One positive gain for every LLR."""

    factor: float = real(1.0, 0, strict=True)

    def scale(self, llr: jax.Array, alpha: Any, context: Any) -> jax.Array:
        return multiply(llr, jnp.asarray(self.factor, float))


@dataclass(frozen=True)
class ClipScaling(Rule):
    """Limits the magnitude of every LLR."""

    limit: float = real(8.0, 0, strict=True)

    def scale(self, llr: jax.Array, alpha: Any, context: Any) -> jax.Array:
        return jnp.clip(llr, -self.limit, self.limit)


@dataclass(frozen=True)
class ConditionScaling(Rule):
    """g = κ^(−exponent) for the channel's regularised condition number κ ≥ 1."""

    exponent: float = real(0.1, 0)

    def scale(self, llr: jax.Array, alpha: Any, context: Any) -> jax.Array:
        return multiply(llr, jnp.exp(-self.exponent * known(context).log_condition))


@dataclass(frozen=True)
class ChainScaling(Scaling):
    """Applies `stages` in order; their parameters are trained together."""

    stages: tuple[Any, ...] = child()

    def __post_init__(self) -> None:
        if not isinstance(self.stages, list | tuple):
            raise ValueError(f"stages={self.stages!r} is not allowed; pass a list of scalings")
        self._set("stages", tuple(map(as_scaling, self.stages)))

    @property
    def reads_orders(self) -> bool:
        """Whether any stage asks for the costs of each order."""
        return any(map(reads_orders, self.stages))

    def scale(self, llr: jax.Array, alpha: Any, context: Any) -> jax.Array:
        for stage in self.stages:
            llr = apply_scaling(stage, llr, alpha, context)
        return llr
