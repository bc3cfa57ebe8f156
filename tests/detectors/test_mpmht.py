import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles.brute_force import exact_llr, problem
from oracles.derivatives import assert_gradient_matches_differences
from oracles.multi_pivot import candidates, list_detection, sorted_orders

import mpmht_jax as mj

CYCLIC = [(0, 3, 2, 1), (1, 0, 3, 2), (2, 1, 0, 3), (3, 2, 1, 0)]
REVERSED = [(0, 1, 2, 3), (1, 2, 3, 0), (2, 3, 0, 1), (3, 0, 1, 2)]
CLOSE = {"rtol": 1e-3, "atol": 3e-3}


def assert_follows_oracle(detector, sizes, receive, noise, orders):
    y, h, _ = problem(sizes, receive, noise)
    out = detector(y, h, noise)
    for i in range(len(y)):
        if orders == "sorted":
            lists = candidates(y[i], h[i], sizes, sorted_orders(h[i], noise), noise)
        else:
            lists = candidates(y[i], h[i], sizes, orders)
        llr, alpha, agreement = list_detection(y[i], h[i], noise, sizes, lists, detector.combine)
        np.testing.assert_allclose(np.asarray(out.llr)[i], llr, **CLOSE)
        np.testing.assert_allclose(np.asarray(out.alpha)[i], alpha, atol=1e-6)
        np.testing.assert_allclose(np.asarray(out.agreement)[i], agreement, atol=1e-6)


def test_default_is_algorithm_1():
    # Four streams of 256-QAM need two words per path.
    assert_follows_oracle(mj.MPMHT(8, backend="jax"), (8,) * 4, 4, 0.01, CYCLIC)


@pytest.mark.slow
def test_sorted_log_sum_on_a_wide_channel_with_mixed_constellations():
    sizes = (4, 1, 6, 2)
    detector = mj.MPMHT(sizes, orders="sorted", combine="log-sum", backend="jax")
    assert_follows_oracle(detector, sizes, 3, 0.1, "sorted")


@pytest.mark.parametrize(
    ("orders", "expected"),
    [
        ("bidirectional", CYCLIC + REVERSED),
        ("all", list(itertools.permutations(range(4)))),
        (REVERSED, REVERSED),
        ("sorted", "sorted"),
    ],
)
def test_orders_on_a_tall_channel(orders, expected):
    assert_follows_oracle(mj.MPMHT(2, orders=orders), (2,) * 4, 5, 1.0, expected)


@given(seed=st.integers(0, 2**32), snr_db=st.floats(-10, 40), singular=st.booleans())
def test_two_streams_equal_brute_force(seed, snr_db, singular):
    sizes, noise = (6, 1), 10 ** (-snr_db / 10)
    y, h, _ = problem(sizes, 3, noise, seed=seed)
    if singular:
        h[..., 1] = (0.3 + 0.4j) * h[..., 0]
    llr = mj.MPMHT(sizes, backend="jax")(y, h, noise).llr
    np.testing.assert_allclose(llr, exact_llr(y, h, noise, sizes), rtol=1e-3, atol=1e-5 / noise)


def test_one_stream_with_log_sum_is_exact():
    y, h, _ = problem((10,), 2, 0.01)
    llr = mj.MPMHT(10, combine="log-sum")(y, h, 0.01).llr
    np.testing.assert_allclose(llr, exact_llr(y, h, 0.01, (10,), "log-sum"), **CLOSE)


def test_every_bit_has_a_competitor_at_the_largest_size():
    y, h, bits = problem((10,) * 8, 8, 1e-8, count=4)
    out = mj.MPMHT(10)(y, h, 1e-8)
    assert np.isfinite(out.llr).all()
    assert (out.alpha > 0).all()
    np.testing.assert_array_equal(out.bits, bits)
    np.testing.assert_allclose(h @ np.asarray(out.symbols)[..., None], y[..., None], atol=1e-3)


@pytest.mark.parametrize(
    "options", [{"orders": "sorted", "pivots": 1}, {"orders": [(2, 0, 1)], "backend": "jax"}]
)
def test_one_pivot_is_exact_for_orthogonal_columns(options):
    sizes = (4, 2, 1)
    y, h, _ = problem(sizes, 3, 0.2)
    h = np.linalg.qr(h)[0] * [1.5, 0.7, 1.0]
    llr = mj.MPMHT(sizes, **options)(y, h, 0.2).llr
    np.testing.assert_allclose(llr, exact_llr(y, h, 0.2, sizes), **CLOSE)


def test_a_single_sorted_pivot_is_the_weakest_stream():
    y, h, _ = problem((4, 4), 2, 0.1)
    llr = np.reshape(mj.MPMHT(4, orders="sorted", pivots=1)(y, h, 0.1).llr, (-1, 2, 4))
    weakest = np.arange(len(y)), np.linalg.norm(h, axis=1).argmin(1)
    exact = exact_llr(y, h, 0.1, (4, 4)).reshape(-1, 2, 4)
    np.testing.assert_allclose(llr[weakest], exact[weakest], **CLOSE)


@pytest.mark.slow
def test_gradients_match_finite_differences_and_survive_degenerate_input():
    y, h, _ = problem((2, 2, 2), 3, 0.3, count=4)
    weights = np.random.default_rng(1).normal(size=(4, 6))

    def loss(y, h, noise):
        return (mj.MPMHT(2)(y, h, noise).llr * weights).sum()

    with jax.enable_x64():
        both = assert_gradient_matches_differences(loss, y, h, np.float64(0.3))
        h[0], h[1, :, 0], h[2, :, 0] = 0, 0, h[2, :, 1]
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(both(y, h, np.float64(0))))


@pytest.mark.parametrize(
    ("options", "streams", "message"),
    [
        ({"orders": "cylic"}, 2, "did you mean 'cyclic'"),
        ({"orders": [(0, 0)]}, 2, "permutations of the streams"),
        ({"orders": [(0, 1), (0, 1, 2)]}, 2, "permutations of the streams"),
        ({"orders": (0, 1)}, 2, "permutations of the streams"),
        ({"orders": []}, 2, "permutations of the streams"),
        ({"orders": [(0, 1)]}, 3, "permute 2 streams, but h has 3"),
        ({"orders": "all"}, 8, "40,320 orders of 256 paths.*use orders='sorted'"),
        ({"orders": "all"}, 6, "65,536 paths"),
        ({"combine": "sum"}, 2, "unknown combine 'sum'"),
        ({"pivots": 0}, 2, "pivots=0"),
        ({"pivots": 3}, 2, "pivots=3.*from 1 to 2"),
        ({"pivots": 1, "orders": [(0, 1)]}, 2, "cannot go with explicit orders"),
        ({"backend": "gpu"}, 2, "unknown backend 'gpu'"),
    ],
)
def test_bad_options_are_named(options, streams, message):
    with pytest.raises(ValueError, match=message):
        mj.MPMHT(8, **options)(np.ones(streams), np.eye(streams), 1.0)
