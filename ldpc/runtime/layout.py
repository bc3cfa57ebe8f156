"""How much a step works on at once.

On a CPU that is what stays near the cache. On an accelerator, where every operation has a fixed
cost, it is as much as the memory budget allows.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import jax

from ldpc.runtime.checks import check_integer, match_choice

LAYOUTS = ("auto", "cpu", "accelerator")
_USUAL_MEMORY_MB = 1024

# A user context is part of the key of every jit cache, so a change of either retraces.
_layout = jax.make_user_context(os.environ.get("MPMHT_LAYOUT") or "auto")
_memory_mb = jax.make_user_context(os.environ.get("MPMHT_MEMORY_MB") or None)


class Sizes(NamedTuple):
    """A CPU takes as many items as fill `cache` bytes, but from `least` to `most`.

    It takes fewer than `least` where they would fill more than `ceiling` bytes.
    """

    least: int
    most: int
    cache: int = 2**20
    ceiling: int = 2**40


@contextmanager
def use_layout(name: str | None = None, memory_mb: int | None = None) -> Iterator[None]:
    """Choose how the calls that this thread makes inside the block cut up their work.

    Args:
        name: "cpu" for pieces that fit a cache, "accelerator" for pieces as wide as memory allows,
            or "auto" to follow the default device. The default is MPMHT_LAYOUT, or "auto".
        memory_mb: The working memory of one step in the accelerator's layout. The default is
            MPMHT_MEMORY_MB, or an eighth of the device's memory, or 1,024 if that is unknown.
    """
    name = _layout.value if name is None else match_choice("layout", name, LAYOUTS)
    if memory_mb is not None:
        check_integer("memory_mb", memory_mb, 1)
    with _layout(name), _memory_mb(memory_mb or _memory_mb.value):
        yield


def is_wide() -> bool:
    """Whether the accelerator's layout is in use."""
    name = match_choice("MPMHT_LAYOUT", _layout.value, LAYOUTS)
    return jax.default_backend() != "cpu" if name == "auto" else name == "accelerator"


def is_cpu_program() -> bool:
    """Whether what is traced now is meant for a CPU, by both the default device and the layout."""
    return jax.default_backend() == "cpu" and not is_wide()


def is_gpu_program() -> bool:
    """Whether it is meant for a GPU. The accelerator's layout on a CPU stands in for one."""
    return is_wide() and jax.default_backend() != "tpu"


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def capacity(sizes: Sizes, item_bytes: int) -> int:
    """The most items, each with `item_bytes` of working memory, that a step may take."""
    least, most, cache, ceiling = sizes
    if is_wide():
        return max(_budget() // item_bytes, 1)
    return min(max(cache // item_bytes, least), most, max(ceiling // item_bytes, 1))


def width(sizes: Sizes, item_bytes: int) -> int:
    """The largest power of two within the `capacity`."""
    return 1 << (capacity(sizes, item_bytes).bit_length() - 1)


def _budget() -> int:
    if (given := _memory_mb.value) is not None:
        return (
            check_integer("MPMHT_MEMORY_MB", int(given) if str(given).isdigit() else given, 1) << 20
        )
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return limit // 8 if limit else _USUAL_MEMORY_MB << 20
