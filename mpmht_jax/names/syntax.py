"""Components by name: between text such as `kbest:k=32:clip=8` and frozen dataclasses."""

import dataclasses
import pkgutil
import re
from collections.abc import Mapping
from typing import Any, Protocol

from ldpc.runtime.checks import match_choice
from mpmht_jax.names.spelling import NAMES

# Fields that do not change what a component computes; Flax adds the last two to every module.
NEUTRAL_FIELDS = frozenset({"backend", "parent", "name"})
WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
# Options whose values are the user's own names, in which letter case counts.
_VERBATIM = ("source", "variable", "delays", "dopplers")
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
        options = parse_options(cls, name, parts, {**given, **fixed})
        return cls(**options)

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
    """The fields of a dataclass that decide what it computes."""
    return [f for f in dataclasses.fields(cls) if f.init and f.name not in NEUTRAL_FIELDS]


def format_options(component: Any, *omit: str) -> list[str]:
    """`field=value` for each field that is not at its default."""
    return [
        f"{field.name}={_write(getattr(component, field.name))}"
        for field in option_fields(type(component))
        if field.name not in omit and getattr(component, field.name) != field.default
    ]


def parse_options(cls: Any, name: str, parts: list[str], given: dict[str, Any]) -> dict[str, Any]:
    """Add `parts`, each `value` or `field=value`, to the arguments already `given` for `cls`."""
    fields = {f.name: f for f in option_fields(cls) if f.name not in given}
    options = dict(given)
    for position, part in enumerate(parts):
        key, named, value = part.partition("=")
        if not fields or (not named and position >= len(fields)):
            raise ValueError(
                f"{name} cannot take {part!r}; its options are: {', '.join(fields) or 'none'}"
            )
        key, value = (key, value) if named else (list(fields)[position], part)
        key = match_choice(f"{name} option", key, fields)
        if key in options:
            raise ValueError(f"{name} has {key} twice; give it once")
        options[key] = _read(value, fields[key])
    for key, field in fields.items():
        if key not in options and field.default is field.default_factory is dataclasses.MISSING:
            raise ValueError(f"{name} needs a value for {key}; write {name}:{key}=...")
    return options


def _read(text: str, field: dataclasses.Field) -> Any:
    word, annotation = text.strip().lower().replace("_", "-"), field.type
    if annotation in (str, "str") or field.name == "normalize":  # of which "none" is a choice
        return word
    if word == "none":
        return None
    if field.name in _VERBATIM:
        return text
    if word in WORDS:
        return WORDS[word]
    if re.fullmatch(r"\d+(-\d+)+(/\d+(-\d+)+)*", text):
        return tuple(tuple(map(int, order.split("-"))) for order in text.split("/"))
    for number in (float,) if annotation in (float, "float") else (int, float):
        try:
            return number(text.replace("−", "-"))
        except ValueError:
            continue
    return word


def _write(value: Any) -> str:
    if isinstance(value, tuple) and all(isinstance(order, tuple) for order in value):
        return "/".join("-".join(map(str, order)) for order in value)
    if isinstance(value, tuple):
        return "-".join(map(str, value))
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)
