"""Components by name: between text such as `kbest:k=32:clip=8` and frozen dataclasses."""

import dataclasses
import pkgutil
import re
import shlex
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, Protocol

from ldpc.runtime.checks import match_choice
from mpmht_jax.core.names import NAMES

_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_KINDS = {"bool": "true or false", "int": "a whole number", "float": "a number", "str": "text"}
# Options whose values are the user's own names, in which letter case counts.
_NAMES = ("source", "variable", "delays", "dopplers")
_OWN_HINT = ". A part of your own needs mj.register, and mpmht --import FILE"


class OwnEntry(Protocol):
    """A name that the user has registered."""

    def build(self, options: list[str], *given: Any) -> Any: ...

    def text_of(self, component: Any) -> str | None: ...


class Catalogue:
    """Names for one kind of component.

    An entry is `"module:Class"`, then any options that the name fixes, as in
    `"module:Class orders=sorted"`. Classes load on first use, so listing names is instant.
    `own` holds the user's names.
    """

    def __init__(self, kind: str, entries: Mapping[str, str]) -> None:
        self.kind, self.entries = kind, entries
        self.own: dict[str, OwnEntry] = {}

    @property
    def names(self) -> list[str]:
        """Ours and the user's."""
        return [*self.entries, *self.own]

    def match(self, name: str, *more: str) -> str:
        """The one of its names, or of `more`, that `name` spells."""
        try:
            return match_choice(self.kind, name, [*more, *self.names], NAMES)
        except ValueError as error:
            hint = "" if "did you mean" in str(error) else _OWN_HINT
            raise ValueError(f"{error}{hint}") from None

    def parse(self, text: str, **given: Any) -> Any:
        """Build `name[:value...][:option=value...]`; bare values fill the fields in order."""
        # A colon between a lone letter and a slash belongs to a Windows path.
        name, *parts = re.split(r"(?<![:=][A-Za-z]):|:(?![\\/])", text.strip())
        if (name := self.match(name)) in self.own:
            return self.own[name].build(parts, *given.values())
        cls, fixed = self._entry(name)
        return cls(**parse_options(cls, name, parts, given | fixed))

    def format(self, component: Any, *omit: str) -> str | None:
        """The text that `parse` turns into `component`; None if its class is not listed."""
        matches = []
        for name, entry in self.entries.items():
            if entry.split()[0] == f"{type(component).__module__}:{type(component).__name__}":
                fixed = self._entry(name)[1]
                if all(getattr(component, key) == value for key, value in fixed.items()):
                    matches.append((name, fixed))
        if not matches:
            return self.registered_text(component)
        name, fixed = max(matches, key=lambda match: len(match[1]))
        return ":".join([name, *format_options(component, *fixed, *omit)])

    def registered_text(self, component: Any) -> str | None:
        """The text from which a name of the user's built this very `component`."""
        return next(filter(None, (entry.text_of(component) for entry in self.own.values())), None)

    def classes(self) -> list[type]:
        """The class behind each name."""
        return [self._entry(name)[0] for name in self.entries]

    def _entry(self, name: str) -> tuple[Any, dict[str, Any]]:
        path, *options = self.entries[name].split()
        return pkgutil.resolve_name(path), dict(option.split("=") for option in options)


def option_fields(cls: Any) -> list[dataclasses.Field]:
    """The fields of a dataclass that its text can set."""
    return [f for f in dataclasses.fields(cls) if f.init and f.repr and f.name != "backend"]


def format_options(component: Any, *omit: str) -> list[str]:
    """`field=value` for each field that is not at its default."""
    return [
        f"{field.name}={_write(getattr(component, field.name))}"
        for field in option_fields(type(component))
        if field.name not in omit and getattr(component, field.name) != field.default
    ]


def parse_options(cls: Any, name: str, parts: list[str], given: dict[str, Any]) -> dict[str, Any]:
    """Add the options in `parts` to the arguments already `given` for the dataclass `cls`."""
    fields = [field for field in option_fields(cls) if field.name not in given]
    kinds = {field.name: "str" if field.name in _NAMES else _kind(field.type) for field in fields}
    needed = [x.name for x in fields if x.default is x.default_factory is dataclasses.MISSING]
    found = read_options(name, parts, kinds, needed)
    words = (key for key, value in found.items() if isinstance(value, str) and key not in _NAMES)
    return given | found | {key: found[key].lower() for key in words}


def read_options(
    name: str,
    parts: Iterable[str],
    kinds: Mapping[str, str],
    needed: Iterable[str] = (),
    in_order: bool = True,
) -> dict[str, Any]:
    """Read `parts`, each `option=value`, or if they may come `in_order` also a bare value.

    `kinds` has each option's kind for `read_value`, and `name` is what errors call their owner.
    """
    options: dict[str, Any] = {}
    for place, part in enumerate(parts):
        key, named, text = part.partition("=")
        if not kinds or not (named or (in_order and place < len(kinds))):
            form = "" if in_order else " as key=value"
            listed = ", ".join(kinds) or "none"
            raise ValueError(f"{name} cannot take {part!r}; its options{form} are: {listed}")
        key, text = (key, text) if named else (list(kinds)[place], part)
        if (key := match_choice(f"{name} option", key, kinds)) in options:
            raise ValueError(f"{name} has {key} twice; give it once")
        options[key] = read_value(key, text, kinds[key])
    for key in (key for key in needed if key not in options):
        raise ValueError(f"{name} needs a value for {key}; write {name}:{key}=...")
    return options


def read_value(name: str, text: str, kind: str) -> Any:
    """`text` as a "bool", "int", "float" or "str"; for any other `kind`, as whatever it spells.

    A whole number may be hexadecimal, as in `0x4601`.
    """
    word = text.strip().lower().replace("−", "-")
    readers: dict[str, Callable[[], Any]] = {
        "bool": lambda: _WORDS[word],
        "int": lambda: int(word, 16 if word.startswith("0x") else 10),
        "float": lambda: float(word),
        "none": lambda: {"none": None}[word],
        "orders": lambda: tuple(tuple(map(int, order.split("-"))) for order in word.split("/")),
        "str": text.strip,
    }
    for reader in [readers[kind]] if kind in _KINDS else readers.values():
        with suppress(ValueError, KeyError):
            return reader()
    raise ValueError(f"{name}={text!r} is not allowed; use {_KINDS[kind]}")


def split_words(text: str) -> list[str]:
    """The words of `key=value key='two words'`."""
    words = shlex.shlex(text, posix=True)
    words.whitespace_split, words.escape, words.commenters = True, "", ""  # keep Windows paths
    return list(words)


def _kind(annotation: Any) -> str:
    """Only text and reals are taken by their type. A part checks the rest with a better message."""
    return "str" if annotation in (str, str | None) else "float" if annotation is float else ""


def _write(value: Any) -> str:
    if isinstance(value, tuple) and all(isinstance(order, tuple) for order in value):
        return "/".join("-".join(map(str, order)) for order in value)
    if isinstance(value, tuple):
        return "-".join(map(str, value))
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)
