"""Scalings with one parameter. Its field is the value in use until training replaces it."""

from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp

from ldpc.runtime.ranges import real_options
from mpmht_jax.parts.part import in_range, real, void_unless
from mpmht_jax.scaling.base import (
    BitContext,
    ModulePart,
    known,
    mirror_positive,
    mirror_unit,
    multiply,
    ranks,
)


class Rule(ModulePart):
    """A scaling whose one parameter has the name of the field `parameter`."""

    parameter: ClassVar[str]

    @nn.nowrap
    def check(self, value: float) -> None:
        """Refuse a start outside the parameter's range."""
        for name, _, allowed in real_options(self):
            allowed.check(name, value)

    @nn.nowrap
    def constrain(self, raw: jax.Array) -> jax.Array:
        """The value in use for a stored parameter, which an optimiser may move anywhere."""
        return mirror_positive(raw)

    def scale(
        self, value: jax.Array, llr: jax.Array, alpha: jax.Array | None, context: BitContext | None
    ) -> jax.Array:
        """Apply the rule with its parameter at `value`."""
        raise NotImplementedError

    @nn.compact
    def __call__(
        self, llr: jax.Array, alpha: jax.Array | None = None, context: BitContext | None = None
    ) -> jax.Array:
        """Scale `llr[..., total bits]`."""
        start = jnp.asarray(getattr(self, self.parameter), float)
        raw = self.param(self.parameter, lambda _: void_unless(in_range(self), start))
        return self.scale(self.constrain(jnp.asarray(raw)), llr, alpha, context)


class LinearScaling(Rule):
    """The paper's g = 1 − βα, with β held in [0, 1]."""

    beta: float = real(0.5, 0, 1)
    parameter: ClassVar[str] = "beta"

    @nn.nowrap
    def constrain(self, raw: jax.Array) -> jax.Array:
        return mirror_unit(raw)

    def scale(
        self, value: jax.Array, llr: jax.Array, alpha: jax.Array | None, context: BitContext | None
    ) -> jax.Array:
        return multiply(llr, 1 - value * ranks(alpha, llr))


class ExponentialScaling(Rule):
    """The paper's g = exp(−γα), with γ held at 0 or above."""

    gamma: float = real(0.5, 0)
    parameter: ClassVar[str] = "gamma"

    def scale(
        self, value: jax.Array, llr: jax.Array, alpha: jax.Array | None, context: BitContext | None
    ) -> jax.Array:
        return multiply(llr, jnp.exp(-value * ranks(alpha, llr)))


class ConstantScaling(Rule):
    """One positive gain for every LLR."""

    factor: float = real(1.0, 0, strict=True)
    parameter: ClassVar[str] = "factor"

    def scale(
        self, value: jax.Array, llr: jax.Array, alpha: jax.Array | None, context: BitContext | None
    ) -> jax.Array:
        return multiply(llr, value)


class ClipScaling(Rule):
    """Limits the magnitude of every LLR."""

    limit: float = real(8.0, 0, strict=True)
    parameter: ClassVar[str] = "limit"

    def scale(
        self, value: jax.Array, llr: jax.Array, alpha: jax.Array | None, context: BitContext | None
    ) -> jax.Array:
        return jnp.clip(llr, -value, value)


class ConditionScaling(Rule):
    """g = κ^(−exponent) for the channel's regularised condition number κ ≥ 1."""

    exponent: float = real(0.1, 0)
    parameter: ClassVar[str] = "exponent"

    def scale(
        self, value: jax.Array, llr: jax.Array, alpha: jax.Array | None, context: BitContext | None
    ) -> jax.Array:
        return multiply(llr, jnp.exp(-value * known(context).log_condition))
