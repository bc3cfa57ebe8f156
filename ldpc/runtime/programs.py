"""`jax.jit` that keeps a bounded number of programs.

JAX keeps thousands, each with up to 200 memory mappings, and Linux ends a process at 65,530.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from ldpc.runtime import internals
from ldpc.runtime.arrays import is_array
from ldpc.runtime.sharding import across_mesh

Result = TypeVar("Result")

PREFIX = "mpmht_"
"""Begins the name of each of our programs."""

_SINGLE = np.finfo(np.float32)


class Skeleton(NamedTuple):
    """A pytree without its arrays: its structure, and each other leaf with its place and type."""

    structure: Any
    fixed: tuple[tuple[int, type, Any], ...]

    def join(self, arrays: Sequence[Any]) -> Any:
        """Invert `split`."""
        leaves = list(arrays)
        for place, _, leaf in self.fixed:
            leaves.insert(place, leaf)
        return jax.tree.unflatten(self.structure, leaves)


def split(tree: Any, floats: bool = False) -> tuple[list[Any], Skeleton]:
    """Take the arrays out of `tree`, and with `floats` its Python floats too."""
    leaves, structure = jax.tree.flatten(tree)
    arrays, fixed = [], []
    for place, leaf in enumerate(leaves):
        if is_array(leaf):
            arrays.append(leaf)
        elif floats and type(leaf) is float:
            arrays.append(representable(leaf))
        else:
            fixed.append((place, type(leaf), leaf))
    return arrays, Skeleton(structure, tuple(fixed))


def representable(number: float) -> float:
    """`number`, unless single precision would turn it into zero or infinity: then the nearest."""
    if not number or not math.isfinite(number) or jax.config.values["jax_enable_x64"]:
        return number
    return math.copysign(min(max(abs(number), float(_SINGLE.tiny)), float(_SINGLE.max)), number)


def compiled(function: Callable[..., Result], keep: int = 64) -> Callable[..., Result]:
    """Compile `function`, whose arrays and floats are traced and whose other leaves are static.

    The programs of the last `keep` combinations of static values and shapes are kept.
    """

    @functools.lru_cache(keep)
    def program(skeleton: Skeleton, types: tuple[Any, ...]) -> Callable[..., Any]:
        trim_traces(program)

        def run(*arrays: Any) -> Any:
            arguments, keywords = skeleton.join(arrays)
            return function(*arguments, **keywords)

        def anywhere(*arrays: Any) -> Any:
            return across_mesh(run, *arrays)

        anywhere.__name__ = PREFIX + function.__name__.lstrip("_")
        return jax.jit(anywhere)  # JAX frees its programs with the function

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        arrays, skeleton = split((arguments, keywords), floats=True)
        return program(skeleton, tuple(map(jax.typeof, arrays)))(*arrays)

    return call


def trim_traces(programs: Any) -> None:
    """Bound what JAX remembers of tracing, once the `lru_cache` `programs` is full."""
    usage = programs.cache_info()
    if usage.currsize == usage.maxsize and (traces := internals.optional("trace_cache")):
        traces.trim()
