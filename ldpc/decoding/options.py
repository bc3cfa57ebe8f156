"""The check rules by name, and the options that each takes."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from ldpc.decoding.fixed_point import FixedPoint
from ldpc.decoding.rules import LIMIT
from ldpc.runtime.checks import check_integer, match_choice
from ldpc.runtime.internals import is_traced
from ldpc.runtime.spelling import Spelling

# 0.17 is about the finest step at which min-star's table holds the whole correction.
_FORMATS = {"fixed-min-sum": FixedPoint(), "fixed-min-star": FixedPoint(0.17, input_bits=7)}
FIXED_POINT_RULES = tuple(_FORMATS)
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
    """`numbers`, or else the default of a fixed-point `rule`."""
    return numbers or _FORMATS[rule]


def warn_of_lost_offset(offset: Any, numbers: FixedPoint | None, rule: str) -> None:
    """Warn if a fixed-point rule's step would lose what sets it apart from plain min-sum."""
    if rule not in FIXED_POINT_RULES or is_traced(step := number_format(rule, numbers).step):
        return
    if rule == "fixed-min-star":
        if not _STAR_STEPS[0] <= step <= _STAR_STEPS[1]:
            warnings.warn(
                f"at step={step:g} the 16 entries of fixed-min-star's table hold little of its "
                f"correction; use a step from {_STAR_STEPS[0]} to {_STAR_STEPS[1]}",
                stacklevel=3,
            )
        return
    offset = WEIGHTS["offset"].defaults[rule] if offset is None else offset
    if not is_traced(offset) and 0 < (most := np.max(offset)) <= step / 2:
        warnings.warn(
            f"offset={most:g} rounds to 0 steps of {step:g}, which leaves plain min-sum; use an "
            "offset of one step, a smaller step, or offset=0",
            stacklevel=3,
        )
