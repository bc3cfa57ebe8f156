"""The choice between reference and kernel, seen through a pair that disagree on purpose."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ldpc.runtime.backend
from ldpc.runtime.backend import active_backend, dispatch, use_backend

X = np.float32([1, 2, 3])


@pytest.fixture(autouse=True)
def as_if_built(monkeypatch):
    monkeypatch.setattr(ldpc.runtime.backend, "kernels_built", lambda: True)
    with use_backend("auto"):
        yield


@jax.jit
def product(x, w):
    """x² w by the reference; the kernel gives the length of its batch."""
    return dispatch(lambda x, w: x * x * w, lambda x, w: jnp.full_like(x, len(x)), x, w)


@pytest.mark.newest
def test_a_compiled_function_follows_the_backend():
    assert (product(X, X).tolist(), active_backend()) == ([3, 3, 3], "kernel")
    with use_backend("jax"), use_backend(None):
        assert (product(X, X).tolist(), active_backend()) == ([1, 8, 27], "jax")
    assert product(X, X).tolist() == [3, 3, 3]


def test_float64_takes_the_reference():
    with jax.enable_x64(True):
        assert product(np.float64(X), np.float64(X)).tolist() == [1, 8, 27]
        assert active_backend() == "jax"


@pytest.mark.newest
def test_derivatives_take_the_reference():
    value, gradient = jax.value_and_grad(lambda x: product(x, X).sum())(X)
    assert (value, gradient.tolist()) == (36, [2, 8, 18])
    assert jax.hessian(lambda x: product(x, X).sum())(X).diagonal().tolist() == [2, 4, 6]
    mapped = jax.grad(lambda xs: jax.vmap(product, (0, None))(xs, X).sum())(np.stack([X, -X]))
    assert mapped.tolist() == [[2, 8, 18], [-2, -8, -18]]


@pytest.mark.newest
@pytest.mark.parametrize(("backend", "wanted"), [("auto", 3), ("jax", 2)])
def test_a_lighter_function_is_differentiated_unless_the_kernel_has_its_own(backend, wanted):
    def loss(x):
        rules = {"lighter": lambda x: 2 * x, "derivative": lambda x: 3 * x}
        return dispatch(lambda x: x, lambda x: x, x, **rules).sum()

    with use_backend(backend):
        assert jax.jit(jax.grad(loss))(X).tolist() == [wanted] * 3


@pytest.mark.newest
def test_the_kernel_runs_inside_a_derivative_of_something_else():
    assert jax.grad(jax.jit(lambda gain: gain * product(X, X).sum()))(1.0) == 9


@pytest.mark.newest
def test_vmap_axes_join_the_batch():
    twice = jax.vmap(jax.vmap(product, (1, None)), (0, None))
    xs = np.arange(24, dtype=np.float32).reshape(2, 3, 4)
    np.testing.assert_array_equal(twice(xs, X), np.full((2, 4, 3), 24))
    with use_backend("jax"):
        np.testing.assert_array_equal(twice(xs, X), xs.swapaxes(1, 2) ** 2 * X)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.newest
def test_other_platforms_get_the_reference(platform):
    assert "multiply" in jax.export.export(product, platforms=[platform])(X, X).mlir_module()


def test_wrong_choices_are_explained(monkeypatch):
    with pytest.raises(ValueError, match=r"'gpu'.*auto, jax, kernel"), use_backend("gpu"):
        pass
    monkeypatch.setattr(ldpc.runtime.backend, "kernels_built", lambda: False)
    with pytest.raises(ValueError, match="compiler"), use_backend("kernel"):
        pass


UNUSABLE = """
import ctypes, types
import jax
from ldpc.runtime import backend
from ldpc.runtime.kernels import library

# A handler that states no interface version, which XLA refuses as it does a wrong one.
refused = types.SimpleNamespace(
    supported_instruction_sets=lambda: b"baseline",
    handler=ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(lambda frame: None),
)
library._open = lambda name: {library}
print(backend.active_backend(), jax.numpy.arange(3).sum())
backend.check_backend("kernel")
"""


@pytest.mark.parametrize(
    ("library", "reason"), [("ctypes.CDLL('./absent.so')", "absent.so"), ("refused", "version")]
)
@pytest.mark.slow
def test_an_unusable_library_leaves_the_references(library, reason):
    done = subprocess.run(
        [sys.executable, "-c", UNUSABLE.format(library=library)],
        env=os.environ | {"MPMHT_BACKEND": "auto"},
        capture_output=True,
        text=True,
    )
    assert done.stdout == "jax 3\n"
    assert reason in done.stderr.partition("needs the C++ kernels")[2]
