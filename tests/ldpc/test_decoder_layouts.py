"""The decoder and the encoder in the accelerator's layout, and under JAX's stricter settings."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from oracles.belief_propagation import noisy_llr, payload, posteriors

import ldpc

QC = ldpc.qc_code([[0, 1, 3, 2, 0, -1], [2, -1, 0, 4, -1, 0], [4, 3, -1, 1, 0, 0]], 5)
# Fillers, punctured bits, a partly sent layer and unsent ones.
NR = ldpc.nr_code(20, 46)
GENERAL = ldpc.matrix_code(QC.parity_check)


def received(code, frames=40):
    return noisy_llr(ldpc.encode(code, payload(code, frames)), 0.9)


@pytest.mark.parametrize(
    ("code", "rule", "schedule"),
    [
        (NR, "offset-min-sum", "layered"),
        (QC, "sum-product", "flooding"),
        (GENERAL, "min-sum", "flooding"),
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_wide_layout_matches_the_textbook_decoder(code, rule, schedule):
    llr = received(code)
    with ldpc.use_layout("accelerator"):
        out = ldpc.decode(code, llr, 4, rule, schedule, backend="jax")
    usual = ldpc.decode(code, llr, 4, rule, schedule)
    assert 0 < usual.converged.sum() < len(llr)
    np.testing.assert_array_equal(out.converged, usual.converged)
    np.testing.assert_array_equal(out.iterations, usual.iterations)
    steps = np.array([posteriors(code, llr, i + 1, rule, schedule) for i in range(4)])
    expected = steps[out.iterations - 1, np.arange(len(llr))][:, code.sent_positions]
    np.testing.assert_allclose(out.sent_llr, expected, atol=1e-3)


def test_the_wide_layout_rotates_as_many_frames_as_memory_allows():
    def blocks(**memory):
        run = jax.jit(lambda x: ldpc.decode(NR, x, backend="jax").bits)
        with ldpc.use_layout("accelerator", **memory):
            exported = jax.export.export(run, platforms=["tpu"])
            text = exported(jax.ShapeDtypeStruct((1024, NR.n), np.float32)).mlir_module()
        assert text.count("stablehlo.while") == 2  # Over tiles and iterations, but not layers.
        return f"<{NR.lifting}x1024xf32>" in text

    assert blocks()
    assert not blocks(memory_mb=1)


@pytest.mark.parametrize(
    ("layout", "backend"), [("cpu", "jax"), ("accelerator", "jax"), ("cpu", "auto")]
)
@pytest.mark.slow
def test_traces_with_strict_promotion(layout, backend):
    def loss(offset, bits, noise):
        llr = 1 - 2 * ldpc.encode(QC, bits).astype(np.float32) + noise
        rules = ({}, {"rule": "fixed-min-sum", "offset": offset})
        return sum(ldpc.decode(QC, llr, 2, **rule, backend=backend).llr.sum() for rule in rules)

    arguments = (np.float32(0.3), payload(QC, 3), received(QC, 3))
    both = jax.jit(lambda *x: (loss(*x), jax.grad(loss)(*x)))
    with (
        ldpc.use_layout(layout),
        jax.enable_x64(True),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        assert [x.dtype for x in both.lower(*arguments).out_info] == [np.float32] * 2


SHARDED = """
import jax, numpy as np, ldpc
from jax.sharding import Mesh, PartitionSpec as P

code = ldpc.qc_code([[0, 1, 2, 2, -1], [2, 0, 1, 0, 0]], 3)
mesh = Mesh(np.array(jax.devices()).reshape(2, 2), ("frames", "offsets"))
random = np.random.default_rng(0)
bits, noise = random.integers(0, 2, (4, code.k)), random.normal(size=(4, code.n)).astype("f4")
offsets = np.float32([0.2, 0.6])

def run(offset, bits, noise):
    llr = 1 - 2.0 * ldpc.encode(code, bits) + noise
    return ldpc.decode(code, llr, 2, "offset-min-sum", offset=offset[0]).llr[None]

def whole(offsets, bits, noise):
    return jax.vmap(run, (0, None, None))(offsets[:, None], bits, noise)[:, 0]

def with_gradients(f):
    gradients = jax.grad(lambda *x: (f(*x) ** 2).sum(), (0, 2))
    return jax.jit(lambda *x: (f(*x), *gradients(*x)))

specs = (P("offsets"), P("frames"), P("frames"))
split = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=P("offsets", "frames"))
for got, right in zip(*(with_gradients(f)(offsets, bits, noise) for f in (split, whole))):
    np.testing.assert_allclose(got, right, rtol=1e-4, atol=1e-4)
for layout in ("cpu", "accelerator"):
    with ldpc.use_backend("jax"), ldpc.use_layout(layout):
        with_gradients(split).lower(offsets, bits, noise)
"""


@pytest.mark.slow
def test_shard_map_with_inputs_that_vary_over_different_axes():
    subprocess.run(
        [sys.executable, "-c", SHARDED], env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}, check=True
    )
