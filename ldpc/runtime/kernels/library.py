"""Loads the compiled kernels, one library per instruction set, and calls them through XLA."""

import ctypes
import functools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax

from ldpc.runtime import internals
from ldpc.runtime.sharding import varying

_FOLDER = Path(__file__).parent
_forced = jax.make_user_context(None)


def _open(instructions: str) -> ctypes.CDLL:
    return ctypes.CDLL(str(_FOLDER / f"libkernels_{instructions}.so"))


@functools.cache
def _target(instructions: str) -> str:
    """Register one library with XLA, which refuses it if their interface versions clash."""
    name = f"mpmht_kernels_{instructions}"
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(_open(instructions).handler), "cpu")
    return name


@functools.cache
def _probe() -> tuple[tuple[str, ...], str]:
    """The usable instruction sets, and the reason if there are none."""
    # Until JAX has started it only queues a registration, whose refusal would then break JAX.
    jax.default_backend()
    if not internals.optional("staged_primitive"):
        return (), internals.why_missing("staged_primitive")
    try:
        supported = _open("baseline").supported_instruction_sets
        supported.restype = ctypes.c_char_p
        names = tuple(supported().decode().split())
        _target(names[0])
    except (OSError, AttributeError, RuntimeError) as error:
        return (), str(error)
    return names, ""


def instruction_sets() -> tuple[str, ...]:
    """What this processor runs of "avx512", "avx2" and "baseline", fastest first.

    Empty if the kernels were not built or do not load.
    """
    return _probe()[0]


def load_failure() -> str:
    """Why `instruction_sets` is empty."""
    return _probe()[1]


@contextmanager
def use_instruction_set(name: str) -> Iterator[None]:
    """Run the kernels traced in this block on one of `instruction_sets`, not on the fastest."""
    if name not in instruction_sets():
        raise ValueError(f"instruction set {name!r} is not usable; use one of {instruction_sets()}")
    with _forced(name):
        yield


def call_kernel(
    name: str, results: Sequence[jax.ShapeDtypeStruct], *arguments: Any, **options: float
) -> Sequence[jax.Array]:
    """Run the kernel declared in C++ as `KERNEL(name)`.

    Args:
        name: The kernel's name.
        results: The shape and dtype of each array that it fills.
        arguments: The arrays that it reads, row-major. Constant tables go here too.
        options: Static numbers, which it reads by name.
    """
    target = _target(_forced.value or instruction_sets()[0])
    # Inside shard_map the devices run side by side, and each gets its share of the threads.
    mesh = jax.sharding.get_abstract_mesh()
    options["devices"] = math.prod(mesh.shape[axis] for axis in mesh.manual_axes)
    numbers = {key: float(value) for key, value in options.items()}
    filled = jax.ffi.ffi_call(target, tuple(results))(*arguments, kernel=name, **numbers)
    # Under `shard_map`, JAX would take them to be the same on every device.
    return varying(filled, like=arguments)
