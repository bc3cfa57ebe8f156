"""The one place that decides how much a step works on at once.

On a CPU that is what stays near the cache. On an accelerator, where every operation has a fixed
cost, it is as much as the memory budget allows.
"""

import enum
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


class Work(enum.Enum):
    """The kinds of steps, each with its sizes on a CPU and what it counts."""

    LINK = "frames", Sizes(16, 256, 2**25, 2**28)
    CALL = "frames between two looks at the stop rules and Ctrl-C", Sizes(128, 1024, 2**28, 2**30)
    RECORDING = "recorded numbers that stay on the device", Sizes(1, 2**30, 2**27)
    GRADIENT = "frames, with all that their gradient keeps", Sizes(32, 32, ceiling=2**29)
    PASS = "unfinished frames that take another pass together", Sizes(16, 16, ceiling=2**26)
    RETRANSMISSION = "frames that are sent again together", Sizes(4, 16, 2**23, 2**26)

    DECODER = "codewords", Sizes(128, 128)

    DETECTOR = "vectors", Sizes(256, 256)
    # 64 is the shortest last axis that XLA vectorises well.
    LIST = "vectors, each with a list of candidates", Sizes(64, 64)
    LIST_STEP = "candidates that a loop over a list takes in one step", Sizes(16, 16)
    EP = "vectors, each with a matrix to invert", Sizes(128, 256, 2**21)
    K_BEST = "vectors, each with the children of its paths", Sizes(1, 64, 2**25)
    SPHERE = "vectors that wait for a lane of the sphere decoder", Sizes(4096, 4096)
    SPHERE_LANES = "searches that run side by side", Sizes(128, 128)
    EXHAUSTIVE = "vectors, whose scores are built for fewer at a time", Sizes(128, 128)
    SCORES = "scores of an exhaustive search", Sizes(2**18, 2**18)
    LATTICE = "bases, which are reduced until the slowest is done", Sizes(1, 64, 2**27)
    SWITCHING = "vectors that go to one of two detectors together", Sizes(256, 256)
    CONDITION = "channels whose condition number is wanted", Sizes(128, 128)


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


def capacity(work: Work, item_bytes: int) -> int:
    """The most items, each with `item_bytes` of working memory, that a step may take."""
    least, most, cache, ceiling = work.value[1]
    if is_wide():
        return max(_budget() // item_bytes, 1)
    return min(max(cache // item_bytes, least), most, max(ceiling // item_bytes, 1))


def width(work: Work, item_bytes: int) -> int:
    """The largest power of two within the `capacity`."""
    return 1 << (capacity(work, item_bytes).bit_length() - 1)


def _budget() -> int:
    if (given := _memory_mb.value) is not None:
        return (
            check_integer("MPMHT_MEMORY_MB", int(given) if str(given).isdigit() else given, 1) << 20
        )
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return limit // 8 if limit else _USUAL_MEMORY_MB << 20
