"""Chooses between an algorithm's JAX reference and its C++ kernel."""

import itertools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from ldpc.runtime.kernels.library import instruction_sets, load_failure
from ldpc.runtime.programs import split
from ldpc.runtime.sharding import on_each_shard
from ldpc.runtime.staging import Staged

BACKENDS = ("auto", "jax", "kernel")

Result = TypeVar("Result")

# A user context is part of the key of every jit cache, so a change of back end retraces.
_requested = jax.make_user_context(os.environ.get("MPMHT_BACKEND") or "auto")


def kernels_built() -> bool:
    """Whether the C++ kernels were compiled at installation, and load. This starts JAX."""
    return bool(instruction_sets())


def check_backend(name: str | None, argument: str = "backend") -> None:
    """Require None or a back end that this installation has."""
    if name is not None and name not in BACKENDS:
        raise ValueError(f"unknown {argument} {name!r}; the choices are {', '.join(BACKENDS)}")
    if name == "kernel" and not kernels_built():
        raise ValueError(
            f"{argument}='kernel' needs the C++ kernels, which did not load ({load_failure()}); "
            "install a C++17 compiler and reinstall mpmht-jax, or use 'auto'"
        )


@contextmanager
def use_backend(name: str | None) -> Iterator[None]:
    """Choose the back end of the calls that this thread makes inside the block.

    "jax" forces the JAX reference. "auto" takes the kernels where they apply (CPU, float32) if
    they are built; "kernel" does the same, but is an error if they are not. None changes nothing.
    The default is the environment variable MPMHT_BACKEND, or "auto".
    """
    check_backend(name)
    with _requested(name or _requested.value):
        yield


def _kernels_wanted() -> bool:
    check_backend(_requested.value, "MPMHT_BACKEND")
    return _requested.value != "jax" and kernels_built()


def active_backend() -> str:
    """What a link would run on now, at the default device and precision: "kernel" or "jax"."""
    single = jnp.result_type(float) == jnp.float32
    return "kernel" if _kernels_wanted() and single and jax.default_backend() == "cpu" else "jax"


def dispatch(
    reference: Callable[..., Result],
    kernel: Callable[..., Result] | None,
    *arguments: Any,
    shared: tuple[Any, ...] = (),
    lighter: Callable[..., Result] | None = None,
    derivative: Callable[..., Result] | None = None,
    transposed: Callable[..., Any] | None = None,
    brief: Callable[..., Result] | None = None,
) -> Result:
    """Compute `reference(*shared, *arguments)`, by `kernel` where that applies. Call it under jit.

    Every array in `arguments` and the result (any pytrees) has the same leading batch axis, whose
    items are independent. `vmap` axes are folded into it, so that tiles and vector lanes span
    both. The functions return the same shapes and dtypes, and close over no traced value.

    Args:
        kernel: None if there is none for the case at hand.
        shared: Pytrees that hold for the whole batch, such as a detector.
        lighter: Differentiated in place of the reference, on every back end.
        derivative: Differentiated in place of both, where the kernel applies.
        transposed: For a function that is linear in its last argument, the transpose. It is called
            with the gradients in the result, one array, in place of that argument.
        brief: A faster kernel, for a program that reads only the first array of the result.
    """
    own, frame = split((shared, jax.tree.map(jnp.asarray, arguments)))
    count = len(split(shared)[0])
    floats = {x.dtype.name for x in own[count:] if jnp.issubdtype(x.dtype, jnp.inexact)}
    if not (_kernels_wanted() and floats <= {"float32", "complex64"}):
        kernel = derivative = brief = None

    def of_arrays(function: Any) -> Any:
        return function and (lambda *arrays: function(*itertools.chain(*frame.join(arrays))))

    def mapped(flags: list[bool], *arrays: jax.Array) -> Result:
        if any(flags[:count]):  # the items of one call must agree on what they share
            return _one_by_one(apply, flags, arrays)
        size = next(len(x) for x, flag in zip(arrays, flags, strict=True) if flag)
        stacked = [
            x if flag else jnp.broadcast_to(x, (size, *x.shape))
            for x, flag in zip(arrays[count:], flags[count:], strict=True)
        ]
        result = apply(*arrays[:count], *(jax.lax.collapse(x, 0, 2) for x in stacked))
        return jax.tree.map(lambda x: x.reshape(*stacked[0].shape[:2], *x.shape[1:]), result)

    def transpose(arrays: list[Any], gradients: jax.Array) -> Any:
        assert transposed
        return transposed(*[*itertools.chain(*frame.join(arrays))][:-1], gradients)

    versions = (of_arrays(kernel), of_arrays(derivative or lighter), transposed and transpose)
    staged = Staged(of_arrays(reference), mapped, *versions, of_arrays(brief))
    apply = staged.plainly if _requested.value == "jax" else staged
    return on_each_shard(lambda shared, batch: apply(*shared, *batch), own[:count], own[count:])


def _one_by_one(function: Callable[..., Any], flags: list[bool], arrays: Any) -> Any:
    def step(items: dict[int, jax.Array]) -> Any:
        return function(*(items.get(i, whole) for i, whole in enumerate(arrays)))

    return jax.lax.map(step, {i: x for i, x in enumerate(arrays) if flags[i]})
