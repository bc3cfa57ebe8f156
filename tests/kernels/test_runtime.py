"""The boundary between XLA and the kernels: checks, threads and devices."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from ldpc.runtime.kernels.library import call_kernel, use_instruction_set

KEYS = np.zeros((3, 2), np.uint32)
BITS = jax.ShapeDtypeStruct((3, 8), np.uint8)
VALUES = jax.ShapeDtypeStruct((3, 8), np.complex64)


@pytest.mark.memory
@pytest.mark.parametrize(
    ("name", "result", "arguments", "message"),
    [
        ("no_such", BITS, [KEYS], "ldpc.runtime.kernels.build"),
        ("complex_normal", VALUES, [], "out of range"),
        ("complex_normal", VALUES, [KEYS[:, :1]], r"argument 0 has shape \[3, 1\], not \[any, 2\]"),
        ("complex_normal", VALUES, [KEYS[0]], r"argument 0 has shape \[2\]"),
        ("complex_normal", VALUES, [KEYS[:2]], r"result 0 has shape \[3, 8\], not \[2, any\]"),
        ("complex_normal", VALUES, [np.float32(KEYS)], "argument 0 has the wrong dtype"),
        ("complex_normal", BITS, [KEYS], "result 0 has the wrong dtype"),
    ],
)
def test_a_wrong_call_is_an_error(instructions, name, result, arguments, message):
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=message):
        jax.block_until_ready(call_kernel(name, [result], *arguments))


def test_an_unknown_instruction_set_is_refused():
    with pytest.raises(ValueError, match="'mmx'"), use_instruction_set("mmx"):
        pass


CROWDED = """
from concurrent.futures import ThreadPoolExecutor
import jax
from mpmht_jax.signals.draws import complex_normal

draw = jax.vmap(lambda key: complex_normal(key, (20000,)))
keys = jax.random.key_data(jax.random.split(jax.random.key(0), 8))
rows = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "rows"), jax.P("rows"))
alone = jax.device_get(draw(keys))
calls = [
    jax.jit(jax.shard_map(draw, mesh=rows.mesh, in_specs=rows.spec, out_specs=rows.spec)),
    jax.jit(draw, in_shardings=rows, out_shardings=rows),
    # Independent calls in one program run on the pool's own threads.
    jax.jit(lambda keys: jax.numpy.concatenate([draw(keys[i : i + 2]) for i in range(0, 8, 2)])),
]
for call, threads in zip(calls, (1, 1, 8)):
    with ThreadPoolExecutor(threads) as pool:
        assert all(pool.map(lambda _: (jax.device_get(call(keys)) == alone).all(), range(32)))
"""


@pytest.mark.slow
def test_more_callers_than_threads_neither_hang_nor_change_a_result():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run([sys.executable, "-c", CROWDED], env=environment, check=True, timeout=300)
