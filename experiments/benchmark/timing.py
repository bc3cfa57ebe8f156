"""Wall-clock rates of compiled calls."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax

# A call is repeated at least three times and for this long, unless it is much slower than that.
SECONDS = 1.0


@dataclass(frozen=True)
class Timing:
    """Items per second in the fastest call, and what it took to compile and run it."""

    rate: float
    compile_seconds: float
    megabytes: float


@dataclass(frozen=True)
class Row:
    """One cell of a table."""

    table: str
    case: str
    column: str
    value: float


def seconds(call: Callable[[], Any]) -> float:
    """The wall time of one call."""
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def best_seconds(call: Callable[[], Any]) -> float:
    """The shortest wall time of `call`, which must be compiled already."""
    times: list[float] = []
    while sum(times) < (SECONDS if len(times) >= 3 else 3 * SECONDS):
        times.append(seconds(call))
    return min(times)


def time_function(function: Callable[..., Any], *arguments: Any) -> Timing:
    """Compile `function` for one device, and time it. Items are the rows of its first argument.

    The memory is that of XLA's intermediate arrays, without the arguments and results.
    """
    arguments = jax.block_until_ready(jax.device_put(arguments))
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    compile_seconds = time.perf_counter() - start
    memory = compiled.memory_analysis()
    rate = len(arguments[0]) / best_seconds(lambda: compiled(*arguments))
    return Timing(rate, compile_seconds, memory.temp_size_in_bytes / 1e6 if memory else 0.0)
