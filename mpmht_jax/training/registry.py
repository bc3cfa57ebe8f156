"""The user's own parts by name, with their options and their trained weights."""

import inspect
import re
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from ldpc.runtime.checks import match_choice, user_path
from mpmht_jax.execution.hosts import leaders_copy
from mpmht_jax.names.spelling import NAMES
from mpmht_jax.names.syntax import WORDS
from mpmht_jax.names.table import CATALOGUES
from mpmht_jax.parts.own import unbind
from mpmht_jax.scaling.trained import load_scaling
from mpmht_jax.training.learned import with_stored_weights

_WEIGHTS = "weights"
_NAMED_PARTS = 1000  # the latest, of each name
_TYPES = {"bool": "true or false", "int": "a whole number", "float": "a number", "str": "text"}
_unwritten: ContextVar[Callable[[Path], bool] | None] = ContextVar("unwritten", default=None)


def register(kind: str, name: str, factory: Callable[..., Any]) -> None:
    """Give a part of your own a name, for the command line and for study files.

    `mpmht --import FILE` runs the file that calls this. The text `name:option=value` then calls
    `factory`, and `name:weights=FILE.json` also gives the part the weights that were trained.

    Args:
        kind: "detector", "scaling", "channel" or "estimator".
        name: Letters, digits, `-` and `_`. Registering it again replaces the factory.
        factory: A function or a class, called as `factory(bits_per_symbol, **options)` for a
            detector and otherwise as `factory(**options)`. A value is read as the type of its
            annotation or its default, if that is bool, int, float or str.
    """
    catalogue = CATALOGUES[match_choice("kind", kind, CATALOGUES)]
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][\w-]+", name, re.ASCII):
        raise ValueError(
            f"name={name!r} is not allowed; use two or more letters, digits, - and _, beginning "
            "with a letter"
        )
    others = [x for x in (*catalogue.names, "none", "known") if x != name or x not in catalogue.own]
    if taken := NAMES.spelt_name(name, others):
        raise ValueError(f"name={name!r} would be read as the {kind} {taken}; choose another")
    catalogue.own[name] = Registered(catalogue.kind, name, factory)


@contextmanager
def weights_to_come(will_exist: Callable[[Path], bool]) -> Iterator[None]:
    """Leave a part untrained if an earlier run of a study has yet to write its weights."""
    token = _unwritten.set(will_exist)
    try:
        yield
    finally:
        _unwritten.reset(token)


def pass_on_name(kind: str, part: Any, copy: Any) -> None:
    """Have tables call `copy` what they would call `part`."""
    for entry in CATALOGUES[kind].own.values():
        if isinstance(entry, Registered) and (text := entry.text_of(part)):
            entry.built.append((copy, text))


class Registered:
    """A factory under its name, and the parts that it has `built`, each with its text."""

    def __init__(self, kind: str, name: str, factory: Callable[..., Any]) -> None:
        self.kind, self.name, self.factory = kind, name, factory
        self.built: deque[tuple[Any, str]] = deque(maxlen=_NAMED_PARTS)
        given = [None] * (kind == "detector")
        try:
            self._signature = inspect.signature(factory)
            first = self._signature.bind_partial(*given).arguments
        except (TypeError, ValueError):
            call = "bits_per_symbol, **options" if given else "**options"
            raise ValueError(
                f"factory={factory!r:.60} is not allowed; pass a function or a class that builds "
                f"the {kind} when called as factory({call})"
            ) from None
        found = self._signature.parameters.values()
        self._takes_any = any(x.kind is x.VAR_KEYWORD for x in found)
        self._options = {
            x.name: x
            for x in found
            if x.name not in first and x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)
        }

    def build(self, options: list[str], *given: Any) -> Any:
        """Call the factory with `options`, each `value` or `option=value`."""
        texts = self._by_name(options)
        file = None if _WEIGHTS in self._options else texts.pop(_WEIGHTS, None)
        values = {key: self._read(key, text) for key, text in texts.items()}
        for key, parameter in self._options.items():
            if key not in values and parameter.default is parameter.empty:
                raise ValueError(
                    f"{self.name} needs a value for {key}; write {self.name}:{key}=..."
                )
        try:
            part = unbind(self.factory(*given, **values))
        except Exception as error:
            raise ValueError(
                f"the {self.kind} {':'.join([self.name, *options])} could not be built: "
                f"{type(error).__name__}: {error}"
            ) from error
        if part is None:
            raise ValueError(f"the factory of {self.name} returned None; return the {self.kind}")
        if file is not None:
            part, texts[_WEIGHTS] = self._trained(part, user_path(file)), Path(file).name
        self.built.append((part, ":".join([self.name, *map("=".join, texts.items())])))
        return part

    def text_of(self, component: Any) -> str | None:
        """The text that built this very object."""
        return next((text for part, text in reversed(self.built) if part is component), None)

    def _by_name(self, options: list[str]) -> dict[str, str]:
        texts, names = {}, list(self._options)
        for place, option in enumerate(options):
            key, named, text = option.partition("=")
            if not named and place >= len(names):
                raise ValueError(
                    f"{self.name} cannot take {option!r}; its options are: "
                    f"{', '.join(dict.fromkeys([*names, _WEIGHTS]))}"
                )
            key, text = (key.strip(), text) if named else (names[place], option)
            free = [key.replace("-", "_")] * (self._takes_any and not NAMES.spelt_name(key, names))
            key = match_choice(f"{self.name} option", key, dict.fromkeys([*names, _WEIGHTS, *free]))
            if key in texts:
                raise ValueError(f"{self.name} has {key} twice; give it once")
            texts[key] = text.strip()
        return texts

    def _read(self, key: str, text: str) -> Any:
        kind, word = "", text.lower()
        if parameter := self._options.get(key):
            stated = getattr(parameter.annotation, "__name__", parameter.annotation)
            kind = stated if stated in list(_TYPES) else type(parameter.default).__name__
            # A default such as `gain=1` does not say that only whole numbers will do.
            kind = "" if kind == "int" and stated != "int" else kind
        readers: dict[str, Callable[[str], Any]] = {"int": int, "float": float}
        readers |= {"bool": lambda _: WORDS[word], "none": lambda _: {"none": None}[word]}
        for name in [kind] if kind in _TYPES else readers:
            try:
                return readers.get(name, str)(text)
            except (ValueError, KeyError):
                continue
        if kind in _TYPES:
            raise ValueError(f"{self.name}:{key}={text} is not allowed; use {_TYPES[kind]}")
        return text

    def _trained(self, part: Any, path: Path) -> Any:
        if (will_exist := _unwritten.get()) and will_exist(path):
            return part
        with leaders_copy(path) as copy:
            if self.kind == "scaling":
                return load_scaling(copy, part)
            return with_stored_weights(part, self.kind, copy)
