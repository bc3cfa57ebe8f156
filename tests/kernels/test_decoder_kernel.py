import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles.belief_propagation import noisy_llr, payload

import ldpc
from ldpc.runtime.kernels.library import call_kernel

pytestmark = [pytest.mark.memory, pytest.mark.usefixtures("instructions")]

FRAMES = 37


def general_code():
    """Degrees from 1 to 70, on both sides of those that the kernel unrolls."""
    density = np.array([0.9, *[0.06] * 30, 0])[:, None]
    h = np.random.default_rng(0).random((32, 77)) < density
    h[-1, 5] = True
    return ldpc.matrix_code(h, punctured=[3, 70])


CODES = {
    "repeated": ldpc.nr_code(25, 270),
    "punctured": ldpc.nr_code(50, 83),
    "general": general_code(),
}


@functools.cache
def sent(name):
    with ldpc.use_backend("jax"):
        return np.asarray(ldpc.encode(CODES[name], payload(CODES[name], FRAMES)))


@functools.cache
def reference(name, *options):
    """Compiled ahead of time, or it would be compiled again for each instruction set."""
    run = jax.jit(lambda llr: ldpc.decode(CODES[name], llr, *options, backend="jax"))
    return run.lower(jax.ShapeDtypeStruct((FRAMES, CODES[name].n), np.float32)).compile()


def awkward_llr(name, seed):
    llr = noisy_llr(sent(name), np.geomspace(0.3, 3, FRAMES)[:, None], seed)
    erased, broken, infinite, large, faint = np.random.default_rng(seed).permutation(FRAMES)[:5]
    llr[erased], llr[broken, seed % 7] = 0, np.nan
    llr[infinite] = np.where(sent(name)[infinite], -np.inf, np.inf)
    llr[large] *= 100
    llr[faint] *= 0.01
    return llr


@pytest.mark.parametrize(
    ("name", "rule", "schedule", "early_stop"),
    [
        ("punctured", "sum-product", "layered", True),
        ("repeated", "offset-min-sum", "flooding", True),
        ("general", "sum-product", "flooding", False),
        ("punctured", "min-sum", "layered", False),
        ("repeated", "normalized-min-sum", "layered", False),
    ],
)
@settings(max_examples=10)
@given(seed=st.integers(0, 2**16))
def test_agrees_with_the_reference(name, rule, schedule, early_stop, seed):
    llr, options = awkward_llr(name, seed), (4, rule, schedule, early_stop)
    out, defined = ldpc.decode(CODES[name], llr, *options), reference(name, *options)(llr)
    # A posterior within rounding of zero may fall either way, and so stop at another iteration.
    same = np.asarray((out.iterations == defined.iterations) & (out.converged == defined.converged))
    assert same.sum() >= FRAMES - 1
    tolerance = 1e-4 + 1e-5 * np.abs(np.nan_to_num(defined.sent_llr)).max(1, keepdims=True)
    for field in ("llr", "sent_llr", "extrinsic"):
        ours, theirs = (np.asarray(getattr(x, field)) / tolerance for x in (out, defined))
        np.testing.assert_allclose(ours[same], theirs[same], atol=1, rtol=0)


@pytest.mark.parametrize("rule", ["sum-product", "min-sum"])
def test_result_is_the_same_in_any_lane_and_batch(rule):
    def run(llr):
        return ldpc.decode(CODES["punctured"], llr, 4, rule)

    llr = awkward_llr("punctured", 0)
    out = run(llr)
    assert len(np.unique(out.iterations)) > 2
    for order in (np.random.default_rng(0).integers(0, FRAMES, 301), np.array([9]), np.arange(0)):
        for got, expected in zip(
            jax.tree.leaves(run(llr[order])), jax.tree.leaves(out), strict=True
        ):
            np.testing.assert_array_equal(got, np.asarray(expected)[order])


@pytest.mark.parametrize("rule", ["sum-product", "min-sum"])
def test_runs_of_every_degree_and_length_match_the_closed_form(rule):
    """Checks that share no bit, in runs shorter and longer than the kernel's pipeline."""
    degrees = np.repeat(np.arange(2, 14), [1, 2, 3, 7, 1, 5, 2, 6, 3, 1, 6, 2])
    h = np.repeat(np.eye(len(degrees), dtype=bool), degrees, axis=1)
    code, rng = ldpc.matrix_code(h), np.random.default_rng(0)
    llr = (rng.normal(size=(FRAMES, code.n)) * np.geomspace(0.1, 8, FRAMES)[:, None]).astype("f4")
    others = np.where((h.T @ h) & ~np.eye(code.n, dtype=bool), llr[:, None].astype(float), np.inf)
    if rule == "sum-product":
        expected = 2 * np.arctanh(np.tanh(others / 2).prod(-1))
    else:
        expected = np.sign(others).prod(-1) * abs(others).min(-1)
    out = ldpc.decode(code, llr, 1, rule)
    np.testing.assert_allclose(out.extrinsic, expected, atol=1e-5)


def test_the_public_call_reaches_the_kernel():
    def lowered(backend):
        run = jax.jit(lambda x: ldpc.decode(CODES["general"], x, backend=backend).bits)
        return run.lower(np.zeros(75, np.float32)).as_text()

    assert "mpmht_kernels" in lowered(None)
    assert "mpmht_kernels" not in lowered("jax")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"variable": [0, 1, 3]}, "out of range"),
        ({"sent": [0, -1, 2]}, "out of range"),
        ({"sent": [0, 1]}, "argument 6"),
        ({"first_edge": [0, 4]}, "ascend"),
        ({"first_edge": []}, "ascend"),
        ({"first_check": [0, 2, 1]}, "ascend"),
        ({"k": 4}, "k or"),
        ({"kind": [0, 0]}, "argument 5"),
        ({"resumed": 1}, "k or"),
        ({"rows": 0}, "empty"),
        ({"iterations": 0}, "iterations"),
    ],
)
def test_checks_its_sizes(change, message):
    tables = {"variable": [0, 1, 2], "first_edge": [0, 3], "first_check": [0, 1]}
    tables |= {"kind": [0], "sent": [0, 1, 2]}
    tables = [np.array(change.get(name, table), np.int32) for name, table in tables.items()]
    names = ("k", "iterations", "sum_product", "layered", "early_stop", "limit", "exact")
    options = {name: change.get(name, 1) for name in names}
    options |= {name: change.get(name, 0) for name in ("damped", "resumed")}
    llr, one = np.ones((1, 3), np.float32), np.ones((1, change.get("rows", 1), 1, 3), np.float32)
    results = [jax.ShapeDtypeStruct(*x) for x in (((1, 3), "f4"), ((1,), "?"), ((1,), "i4"))]
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=message):
        jax.block_until_ready(call_kernel("decode", results, llr, one, *tables, **options))
