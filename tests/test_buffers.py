"""JAX runs asynchronously and may share a NumPy array's memory. A caller may still reuse it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ldpc
import mpmht_jax as mj

CODE = ldpc.nr_code(64, 128)
COUNT = 2048
EYE = np.eye(2, dtype=np.complex64)


def shareable(shape, dtype):
    """Random zeros and ones at an address that JAX can use without a copy."""
    size = np.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    array = raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
    array[...] = np.random.default_rng(0).integers(0, 2, shape)
    return array


@jax.jit
def keep_busy(x):
    return jax.lax.fori_loop(0, 20, lambda _, x: jnp.sin(x), x)


@pytest.mark.parametrize(
    ("call", "shape", "dtype"),
    [
        (lambda x: ldpc.decode(CODE, x, 1).llr, (COUNT, CODE.n), np.float32),
        (lambda x: ldpc.encode(CODE, x), (COUNT, CODE.k), np.uint8),
        (lambda x: mj.modulate(x, 2), (COUNT, 64), np.uint8),
        (lambda x: mj.ZF(2)(x, EYE, 1.0).llr, (COUNT, 2), np.complex64),
        (lambda x: mj.whiten(x, EYE, EYE)[0], (COUNT, 2), np.complex64),
        (lambda x: mj.log_condition(x, 1.0), (COUNT, 2, 2), np.complex64),
        (lambda x: mj.closest_vector(np.eye(2), x).point, (COUNT, 2), np.float32),
    ],
    ids=["decode", "encode", "modulate", "detector", "whiten", "log_condition", "closest_vector"],
)
@pytest.mark.slow
def test_an_argument_may_be_overwritten_once_the_call_returns(call, shape, dtype):
    array = shareable(shape, dtype)
    wanted = np.array(call(array))
    for _ in range(5):
        keep_busy(np.ones(2**17, np.float32))
        found = call(array := shareable(shape, dtype))
        array[...] = 0
        np.testing.assert_array_equal(found, wanted)
