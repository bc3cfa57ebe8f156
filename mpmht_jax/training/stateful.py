"""Flax modules in training mode: they draw anew for each group of frames, and report their state.

A module may be called inside any loop or `vmap`, so its new state leaves by a callback.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from mpmht_jax.core.flax_modules import copy_in_mode, linen_mode, nnx_modules
from mpmht_jax.core.hosts import from_all
from mpmht_jax.core.own_draws import reseeded
from mpmht_jax.core.own_parts import Bound, Intercepted, Opaque, is_own
from mpmht_jax.core.weights import dotted, read_state
from mpmht_jax.link.link import Link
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


def in_training(
    link: Link, receiver: Receiver, learned: Sequence[str], key: jax.Array, reports: Reports
) -> tuple[Link, Receiver]:
    """The link and the receiver with those modules in training mode that hold `learned` weights."""

    def switched(path: Any, part: Any) -> Any:
        prefix = f"{dotted(path)}."
        trained = any(name.startswith(prefix) for name in learned)
        if not (trained and (isinstance(part, Bound) or nnx_modules(part))):
            return part

        def call(method: str, /, *arguments: Any, **keywords: Any) -> Any:
            result, after = _run(part, key, method, arguments, keywords)
            if state := read_state(after):
                jax.debug.callback(reports.add, {prefix + name: x for name, x in state.items()})
            return result

        return Opaque(Intercepted(part, call))

    return tuple(jax.tree.map_with_path(switched, x, is_leaf=is_own) for x in (link, receiver))  # type: ignore[return-value]


def _run(part: Any, key: jax.Array, method: str, arguments: Any, keywords: Any) -> tuple[Any, Any]:
    """The result of a call in training mode, and the part with its new state."""
    if not isinstance(part, Bound):
        part = copy_in_mode(reseeded(part, key), training=True)
        return getattr(part, method)(*arguments, **keywords), part
    kept = [name for name in part.variables if name != "params"]
    options: Any = {"method": method, "mutable": kept, "rngs": {"params": key}}
    with linen_mode(training=True):
        result, new = part.module.apply(part.variables, *arguments, **keywords, **options)
    return result, Bound(part.module, new)
