"""Asking a part, ours or the user's, what it can do beyond its basic call."""

import inspect
from typing import Any, Protocol, TypeGuard, TypeVar

from mpmht_jax.parts.own import parameters

Ability = TypeVar("Ability")


class HoldsData(Protocol):
    """A part whose arrays may be too large to be constants of a program."""

    @property
    def holds_data(self) -> bool: ...


def offers(part: Any, ability: type[Ability]) -> TypeGuard[Ability]:
    """Whether `part` has the members of the Protocol `ability`, and its call takes its keywords.

    `isinstance` would not do: it ignores keywords, and misses the members of a bound Flax module.
    """
    members = {name: x for name, x in vars(ability).items() if not name.startswith("_")}
    for name, wanted in members.items():
        found = getattr(part, name, None)
        if found is None or (callable(wanted) and not callable(found)):
            return False
    call = vars(ability).get("__call__")
    keywords = [] if call is None else inspect.getfullargspec(call).kwonlyargs
    return all(name in parameters(part) for name in keywords)
