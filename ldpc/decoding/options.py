"""The check rules by name, and the options that each takes."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ldpc.decoding.fixed_point import FixedPoint
from ldpc.decoding.rules import LIMIT
from ldpc.runtime.checks import Spelling, check_integer, match_choice
from ldpc.runtime.internals import is_traced

# At 0.23, min-star's table rounds better than at 0.25, and inputs still reach an LLR of 7.
_STEPS = {"fixed-min-sum": 0.25, "fixed-min-star": 0.23}
FIXED_POINT_RULES = tuple(_STEPS)
RULES = ("sum-product", "min-sum", "normalized-min-sum", "offset-min-sum", *FIXED_POINT_RULES)
SCHEDULES = ("layered", "flooding")
MAX_ITERATIONS = 10_000
_STAR_STEPS = (0.125, 1)  # Below, the table ends too soon. Above, it rounds to zeros.
_SPELLING = Spelling(
    (("^spa$", "sumproduct"), ("^nms$", "normalizedminsum"), ("^oms$", "offsetminsum"))
)


class Weight(NamedTuple):
    """A real option: its limit, the value that changes nothing, and its default by rule."""

    most: float
    neutral: float
    defaults: dict[str, float]


WEIGHTS = {
    "factor": Weight(LIMIT, 1.0, {"normalized-min-sum": 0.75}),
    "offset": Weight(LIMIT, 0.0, {"offset-min-sum": 0.5, "fixed-min-sum": 0.5}),
    "damping": Weight(0.9375, 0.0, {rule: 0.0 for rule in RULES if rule not in FIXED_POINT_RULES}),
}


def checked_choices(
    iterations: int, rule: str, schedule: str, rules: tuple[str, ...] = RULES
) -> tuple[int, str, str]:
    """The iterations, one of `rules` and a schedule that it has, as the tables spell them."""
    iterations = check_integer("iterations", iterations, 1, MAX_ITERATIONS)
    rule = match_choice("rule", rule, rules, _SPELLING)
    schedule = match_choice("schedule", schedule, SCHEDULES)
    if rule in FIXED_POINT_RULES and schedule != "layered":
        raise ValueError(f"rule={rule!r} has no schedule={schedule!r}; use schedule='layered'")
    return iterations, rule, schedule


def number_format(rule: str, numbers: FixedPoint | None = None) -> FixedPoint:
    """The format of a fixed-point `rule`, with its defaults for all that `numbers` leaves open."""
    numbers = numbers or FixedPoint()
    return dataclasses.replace(numbers, step=_STEPS[rule]) if numbers.step is None else numbers


def check_step(rule: str, step: Any, offset: Any) -> None:
    """Refuse a step at which a fixed-point `rule` would be little else than plain min-sum."""
    if is_traced(step):
        return
    if rule == "fixed-min-star":
        if not _STAR_STEPS[0] <= step <= _STAR_STEPS[1]:
            raise ValueError(
                f"at step={step:g} the 16 entries of fixed-min-star's table hold little of its "
                f"correction; use a step from {_STAR_STEPS[0]} to {_STAR_STEPS[1]}"
            )
        return
    offset = WEIGHTS["offset"].defaults[rule] if offset is None else offset
    # A table is learned, and its small entries are meant to round to 0.
    if not is_traced(offset) and np.ndim(offset) == 0 and 0 < offset <= step / 2:
        raise ValueError(
            f"offset={offset:g} rounds to 0 steps of {step:g}; use offset={step:g}, a smaller "
            "step, or offset=0 for plain min-sum"
        )
