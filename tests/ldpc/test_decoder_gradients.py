import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles.belief_propagation import check_message, posteriors

import ldpc
from ldpc.decoding.rules import sum_product

CODE = ldpc.qc_code([[0, 1, 2, 2, -1], [2, 0, 1, 0, 0]], 3, punctured=[1])
RANDOM = np.random.default_rng(0)
WEIGHTS = RANDOM.normal(size=CODE.k)
STEP = 1e-5


def differences(function, x):
    return np.array([function(x + d) - function(x - d) for d in STEP * np.eye(len(x))]) / (2 * STEP)


def textbook(incoming):
    return np.array([check_message(np.delete(incoming, i), "sum-product") for i in range(5)])


RULE = jax.jit(lambda x: (sum_product(x), jax.jacrev(sum_product)(x)))
SPECIAL = st.sampled_from([0.0, -0.0, 1.0, -1.0, 1e-6, 30.0])


@given(st.lists(SPECIAL | st.floats(-30, 30, width=32), min_size=5, max_size=5))
def test_sum_product_and_its_gradient_hold_at_zeros_and_ties(values):
    out, gradient = RULE(np.float32(values))
    np.testing.assert_allclose(out, textbook(np.array(values)), atol=1e-5, rtol=1e-5)
    np.testing.assert_allclose(gradient.T, differences(textbook, np.array(values)), atol=1e-4)


@pytest.mark.parametrize("schedule", ldpc.SCHEDULES)
def test_gradient_matches_the_textbook_decoder(schedule):
    gradient = jax.jit(
        jax.grad(
            lambda x: ldpc.decode(CODE, x, 3, schedule=schedule, early_stop=False).llr @ WEIGHTS
        )
    )

    def expected(x):
        return posteriors(CODE, x[None], 3, schedule=schedule)[0, CODE.info_positions] @ WEIGHTS

    index = np.arange(CODE.n)
    for llr in (2 * np.sin(1.0 + index), index % 3.0, 0.0 * index):
        np.testing.assert_allclose(gradient(llr), differences(expected, llr), atol=1e-3)
    assert np.isfinite(gradient(np.where(index % 2, np.inf, -1e5))).all()


@pytest.mark.parametrize(
    ("rule", "name", "scale"),
    [
        ("sum-product", None, 100),
        ("normalized-min-sum", "factor", 2),
        ("offset-min-sum", "offset", 2),
    ],
)
@pytest.mark.slow
def test_gradient_matches_finite_differences_in_float64(rule, name, scale):
    def loss(x):
        options = {name: x[-1]} if name else {}
        return (
            ldpc.decode(CODE, x[:-1], 3, rule, early_stop=name == "offset", **options).llr @ WEIGHTS
        )

    x = np.append(scale * np.sin(1.0 + np.arange(CODE.n)), 0.4)
    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(loss))
        gradient = both(x)[1]
        assert gradient.dtype == np.float64
        assert (gradient[-1] != 0) == bool(name)
        np.testing.assert_allclose(gradient, differences(lambda x: both(x)[0], x), atol=1e-6)


def test_a_gradient_keeps_one_number_per_edge_and_iteration():
    code, frames, iterations = ldpc.wifi_code(648, "5/6"), 128, 10

    def kept(count):
        def pullback(x):
            options = {"early_stop": False, "backend": "jax"}
            return jax.vjp(lambda x: ldpc.decode(code, x, iterations, **options).llr, x)[1]

        saved = jax.eval_shape(pullback, jax.ShapeDtypeStruct((count, code.n), np.float32))
        return sum(leaf.size for leaf in jax.tree.leaves(saved))

    one_each = code.parity_check.nnz * iterations * frames
    assert kept(frames) < 1.5 * one_each
    assert kept(8 * frames) < 3 * one_each
