"""Scalings with one parameter, chains of scalings, and their text, as in `exponential:1+clip:8`."""

import re
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from mpmht_jax.core.catalogues import SCALINGS
from mpmht_jax.core.own_parts import own_parts
from mpmht_jax.core.part import Part, child, in_range, real, void_unless
from mpmht_jax.receiver.scalings.context import (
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


def stage_texts(text: str) -> list[str]:
    """Split a chain at each plus sign that is not part of a number."""
    return re.split(r"\+(?!\d)", text)


def parse_scaling(text: str) -> Any:
    """Build a scaling."""
    stages = [SCALINGS.parse(stage) for stage in stage_texts(text)]
    return stages[0] if len(stages) == 1 else ChainScaling(tuple(stages))


def format_scaling(scaling: Any, brief: bool = False) -> str | None:
    """The text for `scaling`, without any arrays; None if it is the user's and has no name.

    If `brief`, a number that is too long to have been typed shows three digits.
    """
    if type(scaling) is ChainScaling:
        texts = [format_scaling(stage, brief) for stage in scaling.stages]
        # Text has no brackets, and a flattened chain would name its parameters differently.
        flat = len(texts) > 1 and not any(isinstance(s, ChainScaling) for s in scaling.stages)
        return "+".join(map(str, texts)) if flat and all(texts) else None
    if own_parts(scaling) or not isinstance(scaling, Rule):
        return SCALINGS.registered_text(scaling) or SCALINGS.format(scaling)
    ((name, value),) = vars(scaling).items()
    learned = brief and float(f"{value:.6g}") != value
    return f"{SCALINGS.format(scaling, name)}:{value:.{3 if learned else 10}g}"
