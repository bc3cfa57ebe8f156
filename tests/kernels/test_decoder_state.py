"""Kept messages and tables of weights, in the reference's two layouts and in the kernels."""

import functools

import jax
import numpy as np
import pytest
from oracles.belief_propagation import noisy_llr, payload, weighted_posteriors

import ldpc

pytestmark = pytest.mark.memory

FRAMES, START = 37, ldpc.DecoderState()
BASE = [
    [0, 1, 3, 2, 0, -1, 1],
    [2, -1, 0, -1, 1, 0, -1],
    [-1, 4, -1, 1, -1, 2, 0],
    [1, 0, 2] + [-1] * 4,
]
CODES = {
    "lifted": ldpc.qc_code(BASE, 5, punctured=[1]),
    "fillers, repeats": ldpc.nr_code(25, 270),
    "general": ldpc.matrix_code(np.random.default_rng(0).random((12, 30)) < 0.2),
}
RANDOM = np.random.default_rng(1)
OFFSET, DAMPING = (np.float32(RANDOM.uniform(0, most, (2, 6))) for most in (1, 0.6))


def received(name):
    sent = ldpc.encode(CODES[name], payload(CODES[name], FRAMES))
    return [noisy_llr(sent, np.geomspace(0.5, 2, FRAMES)[:, None], seed) for seed in (0, 1)]


def twice(name, llrs, rule, **options):
    first = ldpc.decode(CODES[name], llrs[0], 2, rule, state=START, **options)
    return ldpc.decode(CODES[name], llrs[1], 2, rule, state=first.state, **options)


def assert_matches_the_textbook():
    code, llrs = CODES["lifted"], received("lifted")
    out = twice("lifted", llrs, "offset-min-sum", offset=OFFSET, damping=DAMPING, early_stop=False)
    wanted = weighted_posteriors(code, llrs, np.ones((2, 1)), OFFSET, DAMPING)
    np.testing.assert_allclose(out.sent_llr, wanted[:, code.sent_positions], atol=2e-4)
    np.testing.assert_allclose(out.extrinsic, out.sent_llr - llrs[1], atol=1e-5)


@pytest.mark.parametrize("layout", ["cpu", "accelerator"])
@pytest.mark.slow
def test_the_reference_matches_the_textbook(layout):
    with ldpc.use_backend("jax"), ldpc.use_layout(layout):
        assert_matches_the_textbook()


def test_the_kernel_matches_the_textbook(instructions):
    assert_matches_the_textbook()


@pytest.mark.parametrize("rule", ["sum-product", "fixed-min-sum", "fixed-min-star"])
@pytest.mark.parametrize("name", ["lifted", "general"])
def test_two_calls_with_the_same_input_are_one_longer_call(instructions, name, rule):
    llr = received(name)[0]
    whole = ldpc.decode(CODES[name], llr, 4, rule, early_stop=False)
    parts = twice(name, [llr, llr], rule, early_stop=False)
    assert whole.state is None
    np.testing.assert_array_equal(parts.sent_llr, whole.sent_llr)


def mixed_batch(name, rule):
    llrs = received(name)
    llrs[0][3, 1] = llrs[1][5, 2] = np.nan
    options = {"fixed-min-sum": {"offset": 2 * OFFSET}, "sum-product": {"damping": DAMPING}}
    return twice(name, llrs, rule, **options.get(rule, {}))


@functools.cache
def defined(name, rule, layout):
    with ldpc.use_backend("jax"), ldpc.use_layout(layout):
        return mixed_batch(name, rule)


@pytest.mark.parametrize(
    ("name", "rule", "layout"),
    [
        ("fillers, repeats", "fixed-min-sum", "cpu"),
        ("lifted", "fixed-min-sum", "accelerator"),
        ("general", "fixed-min-sum", "cpu"),
        ("fillers, repeats", "fixed-min-star", "cpu"),
        ("general", "sum-product", "cpu"),
    ],
)
@pytest.mark.slow
def test_kernel_and_reference_stop_early_with_the_same_state(instructions, name, rule, layout):
    out, wanted = mixed_batch(name, rule), defined(name, rule, layout)
    assert set(np.flatnonzero(np.isnan(out.llr).all(1))) == {3, 5}
    assert set(out.iterations.tolist()) == {1, 2}
    for got, right in zip(jax.tree.leaves(out), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(got, right, atol=2e-3 * (rule == "sum-product"))


def smooth(rule, llrs, offset, damping):
    options = {"offset": offset} if rule == "offset-min-sum" else {}
    return twice("lifted", llrs, rule, damping=damping, **options).sent_llr


@functools.cache
def differences(rule):
    inputs = (received("lifted"), OFFSET, DAMPING)
    changes = jax.tree.map(lambda x: np.float32(RANDOM.normal(size=x.shape)), inputs)
    with jax.enable_x64(True):
        up, down = (
            smooth(rule, *jax.tree.map(lambda x, d, h=h: x + h * np.float64(d), inputs, changes))
            for h in (1e-7, -1e-7)
        )
        return inputs, changes, np.asarray(up - down) / 2e-7


@pytest.mark.parametrize("rule", ["sum-product", "offset-min-sum"])
@pytest.mark.slow
def test_gradients_through_the_state_match_finite_differences(instructions, rule):
    inputs, changes, wanted = differences(rule)
    weights, run = np.float32(np.cos(wanted)), functools.partial(smooth, rule)
    np.testing.assert_allclose(jax.jvp(run, inputs, changes)[1], wanted, rtol=2e-3, atol=2e-3)
    pairs = jax.tree.map(np.vdot, jax.vjp(run, *inputs)[1](weights), changes)
    assert sum(jax.tree.leaves(pairs)) == pytest.approx(np.vdot(weights, wanted), abs=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"state": True}, "DecoderState"),
        ({"state": ldpc.DecoderState(*[np.zeros(3)] * 3)}, "same code and frames"),
        ({"damping": 1.0}, "from 0 to 0.9375"),
        ({"damping": [0.1, 0.2, 0.3]}, r"\[2\] for each iteration"),
        ({"damping": 0.1, "rule": "fixed-min-sum"}, "no effect"),
        ({"offset": [0.5, -1], "rule": "offset-min-sum"}, "not allowed"),
    ],
)
def test_bad_input_names_the_fix(options, message):
    with pytest.raises(ValueError, match=message):
        ldpc.decode(CODES["lifted"], received("lifted")[0], 2, **options)


def test_a_traced_weight_out_of_range_gives_nan():
    llr = received("lifted")[0]
    run = jax.vmap(lambda x: ldpc.decode(CODES["lifted"], llr, 2, damping=x).llr)
    good, bad = run(np.float32([[0.1, 0.2], [0.1, 1.5]]))
    assert np.isfinite(good).all()
    assert np.isnan(bad).all()
