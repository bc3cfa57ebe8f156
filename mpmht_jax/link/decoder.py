"""The settings of a receiver's decoder."""

from dataclasses import dataclass, fields
from typing import Any

import jax

import ldpc
from ldpc.runtime.checks import check_integer, match_choice
from mpmht_jax.link.codes import decode
from mpmht_jax.parts.own import same
from mpmht_jax.parts.part import Part, changed, real, slot
from mpmht_jax.turbo import code as turbo

RULES = ldpc.RULES + turbo.RULES
OWNERS = {
    "factor": ("normalized-min-sum", "max-log"),
    "offset": ("offset-min-sum", "fixed-min-sum"),
    "fixed_point": ("fixed-min-sum",),
    "damping": tuple(rule for rule in ldpc.RULES if rule != "fixed-min-sum"),
}
MOST_DAMPING = 0.9375
_CORRECTIONS = {"factor": 0.75, "offset": 0.5}


@dataclass(frozen=True)
class Decoder(Part):
    """The settings of `ldpc.decode`, or of another code's. None leaves one at its default.

    Another code is told only the iterations, and what is not at its default here.
    """

    iterations: int = 12
    rule: str = "sum-product"
    schedule: str = "layered"
    factor: float | None = real(None, 0, 2**15)
    offset: float | None = real(None, 0, 2**15)
    fixed_point: ldpc.FixedPoint | None = slot(None)
    damping: float | None = real(None, 0, MOST_DAMPING)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("iterations", check_integer("iterations", self.iterations, 1, 10_000))
        self._set("rule", match_choice("rule", self.rule, RULES))
        self._set("schedule", match_choice("schedule", self.schedule, ldpc.SCHEDULES))
        for name, rules in OWNERS.items():
            if (value := getattr(self, name)) is not None and self.rule not in rules:
                fix = f"use rule {' or '.join(rules[:2])}"
                raise ValueError(f"{name}={value} has no effect on {self.rule}; {fix}")
        if not isinstance(self.fixed_point, ldpc.FixedPoint | None):
            raise ValueError(
                f"fixed_point={self.fixed_point!r} is not allowed; pass ldpc.FixedPoint(...)"
            )
        if self.rule == "fixed-min-sum" and self.schedule != "layered":
            raise ValueError(f"{self.rule} has no schedule {self.schedule}; use schedule layered")

    def __call__(self, code: Any, llr: jax.Array, early_stop: bool = True, **more: Any) -> Any:
        """Decode `llr[..., n]`, with `more` arguments of the code's decoder, such as `state`."""
        usual = {"iterations": self.iterations, "early_stop": early_stop}
        return decode(code, llr, usual, changed_settings(self) | more)


def with_defaults(decoder: Decoder) -> Decoder:
    """`decoder` with the factor or offset of its rule spelt out, so that it is a leaf."""
    for name, usual in _CORRECTIONS.items():
        if decoder.rule in OWNERS[name] and getattr(decoder, name) is None:
            decoder = changed(decoder, **{name: usual})
    return decoder


def changed_settings(decoder: Decoder) -> dict[str, Any]:
    """The settings that are not at their defaults."""
    values = {
        field.name: (getattr(decoder, field.name), field.default) for field in fields(Decoder)
    }
    return {name: value for name, (value, usual) in values.items() if not same(value, usual)}
