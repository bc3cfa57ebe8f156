"""Which numbers of a link and its receiver a training changes."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import jax
import jax.numpy as jnp

from ldpc.runtime.ranges import Range, real_options
from mpmht_jax.core.part import changed, parts_in
from mpmht_jax.core.weights import read_state, read_weights, write_weights
from mpmht_jax.link.codes import Uncoded, takes_setting
from mpmht_jax.link.link import Link, counted
from mpmht_jax.receiver.decoder import OWNERS, Decoder, with_defaults
from mpmht_jax.receiver.pass_weights import PassWeights, neutral_weights
from mpmht_jax.receiver.receiver import Receiver

_ALIASES = {"precoder": "channel.method", "power": "power_db", "pass-weights": "pass_weights"}


@dataclass(frozen=True)
class Choice:
    """The weights with these `names`, such as `decoder.offset`, and their modules' `state`."""

    names: tuple[str, ...]
    state: tuple[str, ...] = ()

    @classmethod
    def matching(cls, learn: str | Sequence[str], link: Link, receiver: Receiver) -> "Choice":
        """All weights of the parts, or with the names or patterns, in `learn`."""
        (known, state), chosen = numbers(link, receiver), []
        for text, pattern in _patterns(learn).items():
            found = [name for name in known if _matches(name, pattern)]
            if not found:
                parts = dict.fromkeys(map(_part, known))
                raise ValueError(
                    f"learn names {text!r}, which has no weights here; choose among "
                    f"{', '.join(parts | {'pass_weights': None})}. A function has none, and a "
                    "linen module has those of module.bind(variables)"
                )
            chosen += found
        parts = dict.fromkeys(map(_part, chosen))
        return cls(
            tuple(x for x in known if x in chosen), tuple(x for x in state if _part(x) in parts)
        )

    def read(self, link: Link, receiver: Receiver) -> dict[str, jax.Array]:
        """The present weights."""
        weights = numbers(link, receiver)[0]
        return {x: jnp.asarray(weights[x], jnp.result_type(weights[x])) for x in self.names}

    def read_state(self, link: Link, receiver: Receiver) -> dict[str, jax.Array]:
        """The present state."""
        state = numbers(link, receiver)[1]
        return {name: state[name] for name in self.state}

    def write(self, link: Link, receiver: Receiver, weights: Any) -> tuple[Link, Receiver]:
        """The link and the receiver with other weights or state."""
        theirs = {name: value for name, value in weights.items() if not _hidden(name, receiver)}
        own = changed(write_weights(receiver, weights), name=receiver.name)
        return write_weights(link, theirs), own

    def ranges(self, link: Link, receiver: Receiver) -> dict[str, Range]:
        """The range of each weight that is an option of one of our parts."""
        marked = self.write(link, receiver, {name: name for name in self.names})
        options = (option for part in parts_in(marked) for option in real_options(part))
        return {name: allowed for _, name, allowed in options if isinstance(name, str)}


def single_numbers(weights: dict[str, Any], alone: bool) -> dict[str, float]:
    """The real scalars among `weights`. Those of a scaling go by their last names.

    These begin with `scaling.`, unless the scaling was learned `alone`.
    """
    found: dict[str, float] = {}
    for name, value in weights.items():
        if not jnp.ndim(value) and jnp.isrealobj(value):
            if _part(name) == "scaling":
                name = "scaling." * (not alone) + name.rpartition(".")[2]
            found[f"{name}_{len(found) + 1}" if name in found else name] = float(value)
    return found


def with_starts(link: Link, receiver: Receiver, learn: str | Sequence[str] | None) -> Receiver:
    """`receiver` with a start for whatever `learn` names.

    Of the weights for each iteration, it gets those that every decoded code of `link` takes.
    """
    if learn is None:
        return receiver
    patterns, given = _patterns(learn).values(), receiver.pass_weights or PassWeights()
    if isinstance(decoder := receiver.decoder, Decoder):
        damped = "decoder.damping" in patterns and decoder.rule in OWNERS["damping"]
        decoder = changed(decoder, damping=decoder.damping or 0.0) if damped else decoder
        receiver = changed(receiver, decoder=with_defaults(decoder))
    codes = [user.code for user in counted(link) if not isinstance(user.code, Uncoded)]
    tables = {
        name: table
        for name, table in neutral_weights(receiver.passes, decoder).items()
        if getattr(given, name) is None
        and (name not in OWNERS or all(takes_setting(code, name) for code in codes))
        and any(_matches(f"pass_weights.{name}", x) for x in patterns)
    }
    return changed(receiver, pass_weights=changed(given, **tables)) if tables else receiver


def of_the_link(link: Link, names: Iterable[str]) -> list[str]:
    """Those of `names` that are not the receiver's."""
    own = read_weights(link) | read_state(link)
    return [name for name in names if name in own]


def _patterns(learn: str | Sequence[str]) -> dict[str, str]:
    """What each entry of `learn` stands for."""
    wanted = [learn] if isinstance(learn, str) else learn
    if not isinstance(wanted, list | tuple) or {type(x) for x in wanted} != {str}:
        raise ValueError(
            f'learn={learn!r} is not allowed; list parts, as in ["scaling", "decoder"]'
        )
    heads = {text: text.partition(".") for text in wanted}
    return {text: _ALIASES.get(a.lower(), a) + dot + b for text, (a, dot, b) in heads.items()}


def numbers(link: Link, receiver: Receiver) -> tuple[dict[str, Any], dict[str, Any]]:
    """The weights, and the state of the modules, of both by name."""
    weights, state = (
        {name: x for name, x in read(link).items() if not _hidden(name, receiver)} | read(receiver)
        for read in (read_weights, read_state)
    )
    return weights, state


def _hidden(name: str, receiver: Receiver) -> bool:
    """Whether the link's number of this name is its estimator's, which the receiver's replaces."""
    return receiver.estimator is not None and _part(name) == "estimator"


def _part(name: str) -> str:
    return re.match(r"users\.\d+\.\w+|\w+", name)[0]  # type: ignore[index]


def _matches(name: str, pattern: str) -> bool:
    """`power_db` and `code` stand for those of every user."""
    forms = name, re.sub(r"^users\.\d+\.", "", name)
    return any(fnmatchcase(form, pattern + tail) for form in forms for tail in ("", ".*"))
