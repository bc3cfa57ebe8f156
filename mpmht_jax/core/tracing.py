"""Compiling functions of parts, without ever using stale code or stale values.

Our parts are all in their leaves and static fields, so their programs can be kept. A user's part
may read anything. It is traced anew, and only if that gives the same program is the compiled one
used again.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import jax

from ldpc.runtime import internals
from ldpc.runtime.programs import PREFIX, Result, compiled, split, trim_traces
from ldpc.runtime.sharding import across_mesh, is_sharded, on_each_shard
from mpmht_jax.core.own_parts import (
    Intercepted,
    Opaque,
    is_own,
    map_own,
    method_of,
    own_parts,
    ready,
)
from mpmht_jax.core.part import HoldsData, Part, check_values, offers

LINKS_KEPT = 16
"""Programs kept for each function of a whole link."""
_FEATURE = "a part of your own, or a large recording,"
_LAPACK_MENDED = (0, 11, 2)


def split_parts(tree: Any) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
    """All that can be traced in `tree`, and the function that puts it back.

    A user's part may branch on its Python numbers, so only its arrays are taken.
    """
    nodes, structure = jax.tree.flatten(tree, is_leaf=is_own)
    pieces = [split(node, floats=not is_own(node)) for node in nodes]
    sizes = [(skeleton, len(arrays)) for arrays, skeleton in pieces]

    def join(arrays: Sequence[Any]) -> Any:
        rest = iter(arrays)
        return jax.tree.unflatten(structure, [s.join(list(islice(rest, n))) for s, n in sizes])

    return [array for arrays, _ in pieces for array in arrays], join


def per_shard(function: Callable[..., Any], batch: Any, *parts: Any) -> Any:
    """`function(*batch, *parts)`, with each device taking its share if `batch` is sharded."""
    if not is_sharded(*jax.tree.leaves(batch)):
        return function(*batch, *parts)
    arrays, join = split_parts(parts)
    return on_each_shard(lambda shared, batch: function(*batch, *join(shared)), arrays, batch)


def traced(function: Callable[..., Result], keep: int = 64) -> Callable[..., Result]:
    """Compile `function`, whose arguments may hold any parts. Concrete values are checked."""
    kept = compiled(function, keep)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        check_values(arguments)
        return (Program(function, *arguments) if _needs_tracing(arguments) else kept)(*arguments)

    return call


def pinned(
    function: Callable[..., Result], *example: Any, place: Callable[[Any], Any] = lambda x: x
) -> Callable[..., Result]:
    """A `traced` function for many calls like `example`, with the user's parts as they are now.

    `place` puts each array that they close over where the calls need it.
    """
    check_values(example)
    if not _needs_tracing(example):
        return function
    program = Program(function.__wrapped__, *example)  # type: ignore[attr-defined]
    program.consts = list(map(place, program.consts))
    return program


class Program:
    """`function` as it is now, for any arguments with the structure and shapes of `example`."""

    def __init__(self, function: Callable[..., Any], *example: Any) -> None:
        if jax.__version_info__ < _LAPACK_MENDED:
            internals.required("lapack", _FEATURE).take_matrices_singly()
        arrays, join = split_parts(example)
        trace = jax.make_jaxpr(
            lambda *x: across_mesh(lambda *x: function(*join(x)), *x), return_shape=True
        )
        with _usual_draws():
            self.jaxpr, shapes = trace(*arrays)
        self.consts = list(self.jaxpr.consts)
        self._results = jax.tree.structure(shapes)
        values = [*arrays, *self.jaxpr.consts]
        # A transformation outside may still come to use the program's custom rules.
        key = _jaxprs().identify(self.jaxpr.jaxpr, rules=any(map(internals.is_traced, values)))
        self._run = _compile(_Known(key, self.jaxpr.jaxpr))

    def __call__(self, *arguments: Any) -> Any:
        """Run it."""
        with _usual_draws():
            results = self._run(self.consts, split_parts(arguments)[0])
        return jax.tree.unflatten(self._results, results)


def outline(calls: Callable[..., Any], parts: Any) -> dict[str, Any]:
    """A digest, as JSON values, of what the user's `parts` compute within `calls(parts)`.

    Each part is traced by itself, so the digest does not depend on our code around it.
    """
    programs: dict[str, Any] = {}

    def recorded(part: Any) -> Any:
        def call(name: str, /, *arguments: Any, **keywords: Any) -> Any:
            def run() -> Any:
                return method_of(ready(part), name)(*arguments, **keywords)

            program = jax.make_jaxpr(lambda: split(run())[0])()
            programs.setdefault(repr(_jaxprs().outline([program], PREFIX)), program)
            return run()

        # A subclass of a link or of a user describes, and does not compute.
        describes = isinstance(part, Part) and not callable(part)
        return part if describes else Intercepted(part, call)

    with _usual_draws():
        jax.eval_shape(lambda: calls(map_own(recorded, parts)))
    return _jaxprs().outline(programs.values(), PREFIX)


def _jaxprs() -> Any:
    return internals.required("jaxprs", _FEATURE)


def _needs_tracing(tree: Any) -> bool:
    """Whether it holds the user's code, or data that only a `Program` passes as an argument."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Opaque))
    held = (node.value for node in nodes if isinstance(node, Opaque))
    data = any(offers(part, HoldsData) and part.holds_data for part in held)
    return bool(own_parts(tree)) or data


def _usual_draws() -> Any:
    """What `jax.random` gives a user's part depends on this setting, which no run records."""
    return jax.threefry_partitionable(True)


@dataclass(frozen=True)
class _Known:
    key: Any
    jaxpr: Any = field(compare=False)


@functools.lru_cache(LINKS_KEPT)
def _compile(known: _Known) -> Callable[..., Any]:
    trim_traces(_compile)
    return jax.jit(lambda consts, arrays: _jaxprs().evaluate(known.jaxpr, consts, arrays))
