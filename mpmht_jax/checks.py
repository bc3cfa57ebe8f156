"""Argument checks whose errors name the argument, the value and the fix."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any


def check_integer(name: str, value: Any, low: int, high: int | None = None) -> None:
    """Require a whole number from `low` to `high`, both included."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or value < low or (high is not None and value > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        if isinstance(value, float) and value.is_integer():
            span += ", as an int and not a float"
        raise ValueError(f"{name}={value!r} is not allowed; use a whole number {span}")


def check_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, strict: bool = False
) -> None:
    """Require a finite number from `low` to `high`; `strict` excludes both ends."""
    finite = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if finite and (low < value < high if strict else low <= value <= high):
        return
    above, below = ("above", "below") if strict else ("at least", "at most")
    limits = [f"{word} {x:g}" for word, x in ((above, low), (below, high)) if math.isfinite(x)]
    wanted = f"a number that is {' and '.join(limits)}" if limits else "a finite number"
    raise ValueError(f"{name}={value!r} is not allowed; use {wanted}")


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    """Require one of `choices`, and suggest the nearest."""
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return
    close = difflib.get_close_matches(str(value).lower(), choices, n=1)
    hint = f"did you mean {close[0]!r}? The" if close else "the"
    raise ValueError(f"unknown {name} {value!r}; {hint} choices are {', '.join(choices)}")


def check_flag(name: str, value: Any) -> None:
    """Require True or False, since any text would count as true."""
    if not isinstance(value, bool):
        raise ValueError(f"{name}={value!r} is not allowed; use true or false")


def check_component(name: str, value: Any, example: str) -> None:
    """Require a callable that can be a static argument of `jax.jit`."""
    if isinstance(value, type) or not callable(value):
        raise ValueError(f"{name}={value!r} is not allowed; pass an object such as {example}")
    try:
        hash(value)
    except TypeError:
        raise ValueError(
            f"{name}={value!r} is not hashable; use a function or a frozen dataclass"
        ) from None
