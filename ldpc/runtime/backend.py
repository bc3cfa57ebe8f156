"""Chooses between an algorithm's JAX definition and its C++ kernel."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from ldpc.runtime.kernels.library import instruction_sets, load_failure
from ldpc.runtime.kernels.platforms import cpu_or_elsewhere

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

    "jax" forces the JAX definitions. "auto" takes the kernels where they apply (CPU, float32, no
    derivative) if they are built; "kernel" does the same, but is an error if they are not. None
    changes nothing. The default is the environment variable MPMHT_BACKEND, or "auto".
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
    definition: Callable[..., Result], kernel: Callable[..., Result] | None, *arguments: Any
) -> Result:
    """Compute `definition(*arguments)`, by `kernel` where that applies. Call it under jit.

    Every array in the arguments and the result (any pytrees) has the same leading batch axis,
    whose items are independent; `vmap` axes are folded into it. The two functions return the
    same shapes and dtypes, and close over no traced value. `kernel` is None if there is none for
    the case at hand.
    """
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    floats = {leaf.dtype.name for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.inexact)}
    if not (_kernels_wanted() and floats <= {"float32", "complex64"}):
        kernel = None

    def defined(*leaves: jax.Array) -> Result:
        return definition(*jax.tree.unflatten(structure, leaves))

    def fastest(*leaves: jax.Array) -> Result:
        if kernel is None:
            return defined(*leaves)
        return cpu_or_elsewhere(
            lambda *leaves: kernel(*jax.tree.unflatten(structure, leaves)), defined, *leaves
        )

    return _with_derivatives_of(defined, _folding_vmap(fastest))(*leaves)


def _folding_vmap(function: Callable[..., Result]) -> Callable[..., Result]:
    """Make `vmap` lengthen the leading axis, so that tiles and vector lanes span both axes."""
    folding = custom_vmap(function)

    @folding.def_vmap
    def _(size: int, mapped: list[bool], *arrays: jax.Array) -> tuple[Any, Any]:
        stacked = [
            array if is_mapped else jnp.broadcast_to(array, (size, *array.shape))
            for array, is_mapped in zip(arrays, mapped, strict=True)
        ]
        batch = stacked[0].shape[1]
        result = folding(*(array.reshape(size * batch, *array.shape[2:]) for array in stacked))
        result = jax.tree.map(lambda array: array.reshape(size, batch, *array.shape[1:]), result)
        return result, jax.tree.map(lambda _: True, result)

    return folding


def _with_derivatives_of(
    definition: Callable[..., Result], function: Callable[..., Result]
) -> Callable[..., Result]:
    """Run `function`, unless an argument is being differentiated: then run `definition`."""
    differentiable = jax.custom_jvp(lambda *arrays: function(*arrays))

    def rule(primals: tuple[jax.Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

        def of_moving(values: dict[int, jax.Array]) -> Result:
            return definition(*(values.get(i, primal) for i, primal in enumerate(primals)))

        return jax.jvp(of_moving, ({i: primals[i] for i in moving},), (moving,))

    differentiable.defjvp(rule, symbolic_zeros=True)
    return differentiable
