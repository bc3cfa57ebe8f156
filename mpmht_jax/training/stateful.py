"""Flax modules in training mode: they draw anew for each group of frames, and report their state.

A module may be called inside any loop or `vmap`, so its new state leaves by a callback.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from mpmht_jax.execution.hosts import from_all
from mpmht_jax.link.link import Link
from mpmht_jax.parts.drawing import reseeded
from mpmht_jax.parts.modes import copy_in_mode, linen_mode, nnx_modules
from mpmht_jax.parts.own import Bound, Opaque, is_own, own_parts
from mpmht_jax.parts.part import changed
from mpmht_jax.parts.weights import dotted, read_state, write_weights
from mpmht_jax.receiver.receiver import Receiver


class Reports:
    """The states that one learner's modules have reached in a step, each from the same start."""

    def __init__(self) -> None:
        self._seen: dict[str, list[np.ndarray]] = defaultdict(list)

    def add(self, state: dict[str, Any]) -> None:
        """Take the state after one call."""
        for name, value in state.items():
            self._seen[name].append(np.asarray(value))

    def take(self, old: dict[str, Any]) -> dict[str, Any]:
        """The mean of the states over all calls and processes, in place of `old`."""
        if not old:
            return old
        jax.effects_barrier()
        seen, self._seen = self._seen, defaultdict(list)
        means = {name: np.mean(seen.get(name, [x]), 0, np.float64) for name, x in old.items()}
        if jax.process_count() > 1:
            every = from_all("state", lambda: {name: x.tolist() for name, x in means.items()})
            means = {name: np.mean([one[name] for one in every], 0) for name in means}
        return {name: np.asarray(means[name], np.asarray(x).dtype) for name, x in old.items()}


class _InTraining:
    """Stands in for a part that holds Flax modules, with its call and all its attributes."""

    def __init__(self, part: Any, key: jax.Array, report: Callable[[Any], None]) -> None:
        self._part, self._key, self._report = part, key, report
        self.__wrapped__ = part.module if isinstance(part, Bound) else part  # for its signature

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._run("__call__", *arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self._part, name)
        method = functools.partial(self._run, name)
        return functools.update_wrapper(method, found, (), ()) if callable(found) else found

    def _run(self, method: str, /, *arguments: Any, **keywords: Any) -> Any:
        part = self._part
        if isinstance(part, Bound):
            kept = [name for name in part.variables if name != "params"]
            options: Any = {"method": method, "mutable": kept, "rngs": {"params": self._key}}
            with linen_mode(training=True):
                result, new = part.module.apply(part.variables, *arguments, **keywords, **options)
            part = Bound(part.module, new)
        else:
            part = copy_in_mode(reseeded(part, self._key), training=True)
            result = getattr(part, method)(*arguments, **keywords)
        if state := read_state(part):
            jax.debug.callback(self._report, state)
        return result


def in_training(
    link: Link, receiver: Receiver, learned: Sequence[str], key: jax.Array, reports: Reports
) -> tuple[Link, Receiver]:
    """The link and the receiver with those modules in training mode that hold `learned` weights."""

    def switched(name: str, part: Any, inner: str = "") -> Any:
        trained = any(x.startswith(f"{name}.") for x in learned)
        if not (trained and (isinstance(part, Bound) or nnx_modules(part))):
            return part

        def report(state: dict[str, Any]) -> None:
            reports.add({f"{name}.{x.removeprefix(inner)}": value for x, value in state.items()})

        return Opaque(_InTraining(part, key, report))

    if own_parts(receiver.module) and receiver.params:
        module, params = receiver.module, receiver.params
        linen = isinstance(module, nn.Module)
        whole = Bound(module, params) if linen else write_weights(module, params)
        if (live := switched("scaling", whole, "variables." * linen)) is not whole:
            receiver = changed(receiver, scaling=live.value, params=None)
    return tuple(  # type: ignore[return-value]
        jax.tree.map_with_path(lambda path, x: switched(dotted(path), x), tree, is_leaf=is_own)
        for tree in (link, receiver)
    )
