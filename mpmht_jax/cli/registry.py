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
from mpmht_jax.core.catalogues import CATALOGUES
from mpmht_jax.core.hosts import leaders_copy
from mpmht_jax.core.names import NAMES
from mpmht_jax.core.options import read_options
from mpmht_jax.core.own_parts import unbind
from mpmht_jax.receiver.scalings.context import as_scaling
from mpmht_jax.training.trained import read_trained

_WEIGHTS = "weights"
_NAMED_PARTS = 1000  # the latest, of each name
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
        named = (x for x in found if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY))
        options = [x for x in named if x.name not in first]
        self._kinds = {x.name: _kind(x) for x in options}
        self._needed = [x.name for x in options if x.default is x.empty]

    def build(self, options: list[str], *given: Any) -> Any:
        """Call the factory with `options`, each `value` or `option=value`."""
        keys = [option.partition("=")[0].strip() for option in options if "=" in option]
        free = [x.replace("-", "_") for x in keys if not NAMES.spelt_name(x, self._kinds)]
        kinds = self._kinds | dict.fromkeys(set(free) - {_WEIGHTS} if self._takes_any else (), "")
        values = read_options(
            self.name, options, {**kinds, _WEIGHTS: kinds.get(_WEIGHTS, "str")}, self._needed
        )
        texts = read_options(self.name, options, dict.fromkeys([*kinds, _WEIGHTS], "str"))
        file = None if _WEIGHTS in self._kinds else values.pop(_WEIGHTS, None)
        try:
            part = unbind(self.factory(*given, **values))
        except Exception as error:
            raise ValueError(
                f"the {self.kind} {':'.join([self.name, *options])} could not be built: "
                f"{type(error).__name__}: {error}"
            ) from error
        if part is None:
            raise ValueError(f"the factory of {self.name} returned None; return the {self.kind}")
        part = as_scaling(part) if self.kind == "scaling" else part
        if file is not None:
            part, texts[_WEIGHTS] = self._trained(part, user_path(file)), Path(file).name
        self.built.append((part, ":".join([self.name, *map("=".join, texts.items())])))
        return part

    def text_of(self, component: Any) -> str | None:
        """The text that built this very object."""
        return next((text for part, text in reversed(self.built) if part is component), None)

    def _trained(self, part: Any, path: Path) -> Any:
        if (will_exist := _unwritten.get()) and will_exist(path):
            return part
        with leaders_copy(path) as copy:
            trained = read_trained(copy)
        try:
            if others := [other for other in trained.parts if other != self.kind]:
                raise ValueError(
                    f"it holds weights of the {' and the '.join(others)}; give it to --weights"
                )
            return trained.put_into(part, self.kind)
        except ValueError as error:
            raise ValueError(f"{path} does not fit this {self.kind}: {error}") from None


def _kind(option: inspect.Parameter) -> str:
    """Its annotation, or the type of its default. `gain=1` does not ask for whole numbers."""
    stated = getattr(option.annotation, "__name__", option.annotation)
    if stated in ("bool", "int", "float", "str"):
        return stated
    return "" if type(option.default) is int else type(option.default).__name__
