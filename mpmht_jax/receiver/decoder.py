"""The settings of a receiver's decoder."""

from dataclasses import dataclass, fields
from typing import Any

import jax

import ldpc
from ldpc.decoding.options import (
    FIXED_POINT_RULES,
    WEIGHTS,
    check_step,
    checked_choices,
    number_format,
)
from mpmht_jax.core.own_parts import same
from mpmht_jax.core.part import Part, changed, child, real
from mpmht_jax.link.codes import decode
from mpmht_jax.link.turbo import code as turbo

RULES = ldpc.RULES + turbo.RULES
# Each real option's default, by the rules that have it.
_DEFAULTS = {name: weight.defaults for name, weight in WEIGHTS.items()}
_DEFAULTS["factor"] = _DEFAULTS["factor"] | {"max-log": turbo.USUAL_FACTOR}
OWNERS = {name: tuple(rules) for name, rules in _DEFAULTS.items()}
OWNERS["fixed_point"] = FIXED_POINT_RULES


def weight_field(name: str, axes: int = 0) -> Any:
    """The field of a decoder's factor, offset or damping."""
    return real(None, 0, WEIGHTS[name].most, axes=axes)


@dataclass(frozen=True)
class Decoder(Part):
    """The settings of `ldpc.decode`, or of another code's. None leaves one at its default.

    Another code is told only the iterations, and what is not at its default here.
    """

    iterations: int = 12
    rule: str = "sum-product"
    schedule: str = "layered"
    factor: float | None = weight_field("factor")
    offset: float | None = weight_field("offset")
    fixed_point: ldpc.FixedPoint | None = child(None)
    damping: float | None = weight_field("damping")

    def __post_init__(self) -> None:
        super().__post_init__()
        choices = checked_choices(self.iterations, self.rule, self.schedule, RULES)
        for name, choice in zip(("iterations", "rule", "schedule"), choices, strict=True):
            self._set(name, choice)
        for name, rules in OWNERS.items():
            if (value := getattr(self, name)) is not None and self.rule not in rules:
                fix = f"use rule {' or '.join(rules[:2])}"
                raise ValueError(f"{name}={value} has no effect on {self.rule}; {fix}")
        if not isinstance(self.fixed_point, ldpc.FixedPoint | None):
            raise ValueError(
                f"fixed_point={self.fixed_point!r} is not allowed; pass ldpc.FixedPoint(...)"
            )
        if self.rule in FIXED_POINT_RULES:
            numbers = number_format(self.rule, self.fixed_point)
            check_step(self.rule, numbers.step, self.offset)
            self._set("fixed_point", self.fixed_point and numbers)

    def __call__(self, code: Any, llr: jax.Array, early_stop: bool = True, **more: Any) -> Any:
        """Decode `llr[..., n]`, with `more` arguments of the code's decoder, such as `state`."""
        usual = {"iterations": self.iterations, "early_stop": early_stop}
        return decode(code, llr, usual, changed_settings(self) | more)


def with_defaults(decoder: Decoder) -> Decoder:
    """`decoder` with the factor or offset of its rule spelt out, so that it is a leaf."""
    for name in ("factor", "offset"):
        if decoder.rule in OWNERS[name] and getattr(decoder, name) is None:
            decoder = changed(decoder, **{name: _DEFAULTS[name][decoder.rule]})
    return decoder


def with_format(decoder: Any) -> Any:
    """`decoder` with the number format of a fixed rule spelt out."""
    if isinstance(decoder, Decoder) and decoder.rule in FIXED_POINT_RULES:
        return changed(decoder, fixed_point=number_format(decoder.rule, decoder.fixed_point))
    return decoder


def changed_settings(decoder: Decoder) -> dict[str, Any]:
    """The settings that are not at their defaults."""
    values = {
        field.name: (getattr(decoder, field.name), field.default) for field in fields(Decoder)
    }
    return {name: value for name, (value, usual) in values.items() if not same(value, usual)}
