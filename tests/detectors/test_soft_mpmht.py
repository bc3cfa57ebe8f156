import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles.baselines import mmse_pic
from oracles.brute_force import exact_llr, problem
from oracles.derivatives import assert_gradient_matches_differences
from oracles.multi_pivot import soft_llr

import mpmht_jax as mj

MIXED = (4, 1, 2)


def random_prior(seed=0):
    return np.random.default_rng(seed).normal(0, 3, (24, sum(MIXED)))


def information(llr, bits):
    return 1 - np.logaddexp(0, -np.asarray(llr) * (1 - 2 * bits)).mean() / np.log(2)


@pytest.mark.parametrize("snr_db", [-10, 5, 20, 40, 60])
@pytest.mark.slow
def test_float32_follows_the_float64_oracle(snr_db, optimised):
    sizes, noise = (6,) * 4, 4 * 10 ** (-snr_db / 10)
    y, h, _ = problem(sizes, 4, noise)
    h[:4, :, 0] = h[:4, :, 1] + 0.01 * h[:4, :, 0]
    expected = [soft_llr(*pair, noise, sizes) for pair in zip(y, h, strict=True)]
    llr = mj.SoftMPMHT(6, backend="jax")(y, h, noise).llr
    np.testing.assert_allclose(llr, expected, rtol=5e-3, atol=0.01)


@given(seed=st.integers(0, 2**32), snr_db=st.floats(-10, 30))
@pytest.mark.slow
def test_priors_on_a_wide_channel_follow_the_oracle(seed, snr_db):
    noise, prior = 10 ** (-snr_db / 10), random_prior(seed)
    y, h, _ = problem(MIXED, 2, noise, seed=seed)
    out = mj.SoftMPMHT(MIXED, backend="jax")(y, h, noise, prior=prior)
    expected = [soft_llr(y[i], h[i], noise, MIXED, prior[i]) for i in range(len(y))]
    np.testing.assert_allclose(out.llr, expected, rtol=2e-3, atol=0.01)
    np.testing.assert_array_equal(out.bits, np.asarray(out.llr) + prior < 0)


@pytest.mark.parametrize("own", [0.0, -20.0, np.inf, -np.inf])
def test_an_extrinsic_llr_ignores_its_own_prior(own):
    y, h, _ = problem(MIXED, 2, 0.3)
    detector, prior = mj.SoftMPMHT(MIXED, backend="jax"), random_prior()
    before = np.asarray(detector(y, h, 0.3, prior=prior).llr)
    prior[:, 2] = own
    after = np.asarray(detector(y, h, 0.3, prior=prior).llr)
    np.testing.assert_allclose(after[:, 2], before[:, 2], atol=5e-3)
    assert np.isfinite(after).all()
    assert abs(after - before).max() > 1


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_degenerate_channels_and_priors(noise):
    y, h, _ = problem(MIXED, 2, 0.3)
    prior = random_prior()
    h[0], h[1, :, 0], h[2, :, 0], y[3] = 0, 0, h[2, :, 1], 1e30
    y[4], h[4], prior[5], prior[6, 0] = 0, 0, np.inf, np.nan
    out = mj.SoftMPMHT(MIXED, backend="jax")(y, h, noise, prior=prior)
    llr = np.asarray(out.llr)
    assert np.isnan(llr[6]).all()
    assert np.isfinite(np.delete(llr, 6, 0)).all()
    assert all(((x >= 0) & (x <= 1)).all() for x in (out.alpha, out.agreement))


def test_llrs_carry_nearly_the_information_of_log_map():
    sizes, noise = (2,) * 4, 1.6
    y, h, bits = problem(sizes, 4, noise, count=1500)
    soft = information(mj.SoftMPMHT(2)(y, h, noise).llr, bits)
    assert soft > information(exact_llr(y, h, noise, sizes, "log-sum"), bits) - 0.003
    assert soft > information(exact_llr(y, h, noise, sizes, "max-log"), bits) + 0.003


def test_streams_that_are_no_pivot_keep_most_of_their_information():
    sizes, noise = (4,) * 3, 0.1
    y, h, bits = problem(sizes, 3, noise, count=1500)
    one, three = (information(mj.SoftMPMHT(4, pivots=n)(y, h, noise).llr, bits) for n in (1, 3))
    assert three - 0.03 < one < three


@pytest.mark.slow
def test_gradients_match_finite_differences_and_survive_degenerate_input():
    sizes = (2, 1, 2)
    y, h, _ = problem(sizes, 3, 0.5, count=4)
    weights, prior = np.random.default_rng(1).normal(size=(2, 4, 5))
    prior[0] = 0

    def loss(y, h, noise, prior):
        return (mj.SoftMPMHT(sizes)(y, h, noise, prior=prior).llr * weights).sum()

    with jax.enable_x64():
        both = assert_gradient_matches_differences(loss, y, h, np.float64(0.5), prior)
        h[0], h[1, :, 0], h[2, :, 0], prior[3] = 0, 0, h[2, :, 1], np.inf
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(both(y, h, np.float64(0), prior)))


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (np.zeros((3, 5)), r"prior has shape \(3, 5\); give LLRs \[..., 4\]"),
        (np.zeros((2, 4)), r"do not broadcast.*prior \(2,\)"),
        (np.zeros(4, complex), "prior is complex"),
    ],
)
def test_bad_priors_are_named(prior, message):
    with pytest.raises(ValueError, match=message):
        mj.SoftMPMHT(2)(np.ones((3, 2)), np.eye(2), 1.0, prior=prior)


@pytest.mark.parametrize(
    "detector",
    [mj.SoftMPMHT(MIXED, pivots=2), mj.MPMHT(MIXED, orders="sorted", combine="log-sum")],
    ids=["soft", "list"],
)
@pytest.mark.slow
def test_lowers_for_accelerators_and_keeps_float32_when_float64_is_enabled(detector):
    y, h = (x.astype(np.complex64) for x in problem(MIXED, 4, 1.0)[:2])

    def outputs(y, h):
        out = detector(y, h, 1.0)
        return out.llr, out.alpha, out.agreement

    with jax.enable_x64():
        exported = jax.export.export(jax.jit(outputs), platforms=["cuda", "tpu"])(y, h)
    assert [out.dtype for out in exported.out_avals] == [np.float32] * 3


@pytest.mark.parametrize(
    "detector",
    [
        mj.SoftMPMHT(MIXED, backend="jax"),
        mj.SoftMPMHT(2, pivots=2, backend="jax"),
        mj.MPMHT(2, combine="log-sum", backend="jax"),
    ],
    ids=["soft", "two-pivots", "list"],
)
@pytest.mark.parametrize("held", [False, True])
@pytest.mark.slow
def test_types_hold_under_shard_map(detector, held):
    y, h, bits = problem(MIXED if detector.bits_per_symbol == MIXED else (2,) * 3, 4, 1.0)
    split, whole = jax.P("frames"), jax.P()
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("frames",))
    mapped = jax.shard_map(
        lambda y, h: detector(y, h, 1.0).llr,
        mesh=mesh,
        in_specs=(split, whole if held else split),
        out_specs=split,
    )
    assert jax.eval_shape(mapped, y, h[0] if held else h).shape == bits.shape


# Detectors whose calls below all have one shape, so that each is compiled once.
SEARCHES = {
    "full": mj.SoftMPMHT(MIXED),
    "one pivot in a window": mj.SoftMPMHT(MIXED, pivots=1, window=2),
    "one stream": mj.SoftMPMHT((6,), window=2),
}
each_search = pytest.mark.parametrize("detector", SEARCHES.values(), ids=SEARCHES)
NOISE = 0.5


def sent(detector):
    """y, h, and the sign of each bit's right LLR."""
    y, h, bits = problem(detector.bits_per_symbol, 3, NOISE, count=1000)
    return y, h, 1 - 2.0 * bits


@each_search
@pytest.mark.parametrize("unknown", [0, 4], ids=["all streams", "the other streams"])
def test_certain_priors_give_the_exact_llrs(detector, unknown):
    y, h, sign = sent(detector)
    prior = 100 * sign
    prior[:, :unknown] = 0
    exact = exact_llr(y, h, NOISE, detector.bits_per_symbol, "log-sum", prior)
    found = np.asarray(detector(y, h, NOISE, prior=prior).llr)
    bits = slice(unknown or None)
    np.testing.assert_allclose(found[:, bits], exact[:, bits], rtol=0.01, atol=0.03)


@each_search
def test_priors_of_zero_are_none(detector):
    y, h, sign = sent(detector)
    found, wanted = (detector(y, h, NOISE, prior=x).llr for x in (0 * sign, None))
    np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("spread", [2, 3, 5])
def test_the_exit_curve_is_that_of_log_map_and_a_short_search_keeps_up_with_mmse_pic(spread):
    y, h, sign = sent(SEARCHES["full"])
    prior = sign * spread**2 / 2 + np.random.default_rng(1).normal(0, spread, sign.shape)
    exact = exact_llr(y, h, NOISE, MIXED, "log-sum", prior)
    full, short = (
        np.asarray(SEARCHES[name](y, h, NOISE, prior=prior).llr)
        for name in ("full", "one pivot in a window")
    )
    assert information(full, sign < 0) > information(exact, sign < 0) - 0.002
    assert abs((sign * (full - exact)).mean()) < 0.03
    linear = [mmse_pic(y[i], h[i], NOISE, prior[i], MIXED) for i in range(200)]
    ones = sign[:200] < 0
    assert information(short[:200], ones) > information(linear, ones) - 0.005


def test_certain_priors_on_some_streams_do_not_swamp_a_short_list():
    detector = SEARCHES["one pivot in a window"]
    y, h, sign = sent(detector)
    none, some = (
        information(detector(y, h, NOISE, prior=x * sign * (np.arange(7) > 4)).llr, sign < 0)
        for x in (0, 1000)
    )
    assert some > none
