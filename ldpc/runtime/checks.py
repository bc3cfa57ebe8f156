"""Argument checks whose errors name the argument, the value and the fix.

They import neither JAX nor NumPy, for which `mpmht --help` must not wait."""

import difflib
import math
import os
import re
from collections.abc import Iterable
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple


class Spelling(NamedTuple):
    """How the names of one kind may be written, besides their case, dashes and spaces.

    Attributes:
        synonyms: Patterns over such plain text, each with what it stands for. List only what means
            exactly the same: a near relative would run another experiment.
    """

    synonyms: tuple[tuple[str, str], ...] = ()

    def spelt_name(self, text: str, names: Iterable[str]) -> str | None:
        """The one of `names` that `text` is a spelling of."""
        names = list(names)
        same = [name for name in names if self._meaning(name) == self._meaning(text)]
        return text if text in names else same[0] if len(set(same)) == 1 else None

    def nearest_name(self, text: str, names: Iterable[str]) -> str | None:
        """The one of `names` for which `text` may be a slip."""
        digits = re.findall(r"\d+", text)  # Other ones make another experiment.
        plain = {_plain(name): name for name in names if re.findall(r"\d+", name) == digits}
        close = difflib.get_close_matches(_plain(text), plain, n=1, cutoff=0.8)
        return plain[close[0]] if close else None

    def _meaning(self, text: str) -> str:
        word = _plain(text)
        for pattern, usual in self.synonyms:
            word = re.sub(pattern, usual, word)
        return word


PLAIN = Spelling()


def _plain(text: str) -> str:
    return re.sub(r"[\s_\-–]", "", text.casefold()).replace("×", "x").replace("alise", "alize")


def check_integer(name: str, value: Any, low: int, high: int | None = None, hint: str = "") -> int:
    """Return `value` as a Python integer from `low` to `high`, both included."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or value < low or (high is not None and value > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        if isinstance(value, float) and value.is_integer():
            span += ", as an int and not a float"
        raise ValueError(f"{name}={value!r} is not allowed; use a whole number {span}{hint}")
    return int(value)


def check_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, strict: bool = False
) -> float:
    """Return `value` as a finite float from `low` to `high`; `strict` excludes both ends."""
    if getattr(value, "shape", None) == ():  # a NumPy or JAX scalar
        value = value.item()
    finite = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if finite and (low < value < high if strict else low <= value <= high):
        return float(value)
    above, below = ("above", "below") if strict else ("at least", "at most")
    limits = [f"{word} {x:g}" for word, x in ((above, low), (below, high)) if math.isfinite(x)]
    wanted = f"a number that is {' and '.join(limits)}" if limits else "a finite number"
    raise ValueError(f"{name}={value!r} is not allowed; use {wanted}")


def check_choice(
    name: str, value: Any, choices: Iterable[str | int], spelling: Spelling = PLAIN
) -> None:
    """Require one of `choices`, and suggest the nearest."""
    choices = list(choices)
    if isinstance(value, str | Integral) and not isinstance(value, bool) and value in choices:
        return
    names = [choice for choice in choices if isinstance(choice, str)]
    close = spelling.nearest_name(str(value), names)
    hint = f"did you mean {close!r}? The" if close else "the"
    # Quotes tell a caller who passed a number that text is wanted.
    listed = ", ".join(map(str if isinstance(value, str) else repr, choices))
    raise ValueError(f"unknown {name} {value!r}; {hint} choices are {listed}")


def match_choice(name: str, value: Any, choices: Iterable[str], spelling: Spelling = PLAIN) -> str:
    """Return the one of `choices` that `value` spells, in any letter case or usual spelling."""
    choices = list(choices)
    if isinstance(value, str):
        value = spelling.spelt_name(value, choices) or value
    check_choice(name, value, choices, spelling)
    return str(value)


def user_path(path: str | os.PathLike[str]) -> Path:
    """The path that a user means, in which `~` is the home folder."""
    return Path(os.path.expanduser(path))


def check_flag(name: str, value: Any) -> None:
    """Require True or False, since any text would count as true."""
    if not isinstance(value, bool) and getattr(value, "dtype", None) != "bool":
        raise ValueError(f"{name}={value!r} is not allowed; use true or false")
