"""Flags that have been given, and the `key=value` words of `--user` and `--receiver`."""

import shlex
from collections.abc import Iterable
from typing import Any

from ldpc.runtime.checks import match_choice

Flags = dict[str, Any]

_NUMBERS: Flags = dict.fromkeys(
    ("streams", "copies", "passes", "iterations", "rnti", "data_id"), int
)
_NUMBERS |= dict.fromkeys(("factor", "offset", "damping", "power_db", "evm"), float)


def take(flags: Flags, *names: str) -> Flags:
    """Remove `names` from `flags`, and return those that were given."""
    return {name: value for name in names if (value := flags.pop(name, None)) is not None}


def read_pairs(flag: str, text: str, keys: Iterable[str]) -> Flags:
    """Read `key=value key='two words'`."""
    pairs: Flags = {}
    for word in _words(text):
        key, equals, value = word.partition("=")
        if not equals:
            raise ValueError(
                f"{flag} takes key=value, not {word!r}; its keys are {', '.join(keys)}"
            )
        key = match_choice(f"{flag} key", key, keys)
        if key in pairs:
            raise ValueError(f"{flag} has {key} twice; give it once")
        pairs[key] = typed(key, value)
    return pairs


def last_pairs(text: str) -> str:
    """`text` with only the last value of a key that it repeats."""
    words = _words(text)
    last = {word.partition("=")[0].lower().replace("_", "-"): word for word in words}
    return text if len(last) == len(words) else shlex.join(last.values())


def _words(text: str) -> list[str]:
    words = shlex.shlex(text, posix=True)
    words.whitespace_split, words.escape, words.commenters = True, "", ""  # keep Windows paths
    return list(words)


def typed(key: str, text: str) -> Any:
    """The value of `key`."""
    if key in ("keep_messages", "counted"):
        return match_choice(key, text, ("true", "false")) == "true"
    kind = _NUMBERS.get(key, str)
    try:
        return whole(key, text) if kind is int else kind(text)
    except ValueError:
        wanted = "a whole number" if kind is int else "a number"
        raise ValueError(f"{key}={text!r} is not allowed; use {wanted}") from None


def whole(name: str, text: str) -> int:
    """Read a whole number."""
    try:
        return int(text)
    except ValueError:
        raise ValueError(f"{name} must be a whole number, not {text!r}") from None
