"""The baseline detectors against textbook forms, and on inputs that break careless ones."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracles import baselines as oracle
from oracles.baselines import COUNT, SIZES, draw, each

import mpmht_jax as mj
from mpmht_jax.detectors.baselines.kbest import smallest

CLIP = 1e6
EXHAUSTIVE, LOG_MAP = mj.Exhaustive(SIZES), mj.Exhaustive(SIZES, "log-sum")
SPHERE, KBEST = mj.Sphere(SIZES, CLIP), mj.KBest(SIZES, 2 ** sum(SIZES), CLIP)
ORACLES = {
    EXHAUSTIVE: oracle.brute_force,
    LOG_MAP: partial(oracle.brute_force, combine="log-sum"),
    SPHERE: oracle.brute_force,
    KBEST: oracle.brute_force,
    mj.LMMSE(SIZES, "log-sum"): partial(oracle.lmmse, combine="log-sum"),
    mj.ZF(SIZES): oracle.zf,
    mj.QRZF(SIZES): oracle.qr_zf,
    mj.EP(SIZES): partial(oracle.ep, detector=mj.EP(SIZES)),
}
every_detector = pytest.mark.parametrize("detector", ORACLES, ids=lambda d: type(d).__name__)
close = partial(assert_allclose, rtol=2e-3, atol=5e-3)


@every_detector
@settings(max_examples=3)
@given(seed=st.integers(0, 2**32))
def test_llrs_match_the_textbook_form(detector, seed):
    _, arguments = draw(seed)
    found, expected = detector(*arguments), each(ORACLES[detector], *arguments)
    close(found.llr, expected)
    clear = abs(expected) > 0.01
    assert_array_equal(np.asarray(found.bits)[clear], expected[clear] < 0)


@every_detector
@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_a_common_scale_changes_nothing(detector, factor):
    _, (y, h, noise) = draw(1)
    close(detector(y * factor, h * factor, noise * factor**2).llr, detector(y, h, noise).llr)


@every_detector
def test_without_noise_the_sent_bits_come_back(detector):
    bits, (y, h, noise) = draw(2, (300, 300))
    found = detector(y, h, 0 * noise)
    assert np.isfinite(found.llr).all()
    assert_array_equal(np.sign(found.llr), 1 - 2 * bits)


def degenerate(h):
    """Equal columns, a silent stream, one live antenna, and no channel at all."""
    h = h.copy()
    h[0::4, :, 0] = h[0::4, :, 1]
    h[1::4, :, 1] = 0
    h[2::4, 1:] = 0
    h[3::4] = 0
    return h


@every_detector
@pytest.mark.parametrize("noise_factor", [0, 1e-6, 1])
def test_singular_channels_give_finite_llrs(detector, noise_factor):
    _, (y, h, noise) = draw(3)
    llr = np.asarray(detector(y, degenerate(h), noise * noise_factor).llr)
    assert np.isfinite(llr).all()
    if noise_factor == 1:
        assert_allclose(llr[1::4, 1:7], 0, atol=0.02)
        assert_allclose(llr[3::4], 0, atol=0.02)


@pytest.mark.parametrize("detector", [EXHAUSTIVE, LOG_MAP, SPHERE, KBEST], ids=repr)
def test_exact_detectors_stay_exact_on_singular_channels(detector):
    _, (y, h, noise) = draw(4, (0, 20))
    arguments = y, degenerate(h), noise
    close(detector(*arguments).llr, each(ORACLES[detector], *arguments))


def test_sphere_does_not_enumerate_a_dead_channel():
    # Tiles are padded with these, and non-finite vectors are replaced by them.
    _, (y, h, noise) = draw(4)
    assert SPHERE(y, 0 * h, noise).nodes.max() < 2 ** sum(SIZES) / 10


def test_log_map_is_exact_on_both_sides_of_the_range_of_an_exponential():
    _, arguments = draw(5, (8, 26))
    expected = each(ORACLES[LOG_MAP], *arguments)
    largest = abs(expected).max(1)
    assert largest.min() < 60 < 200 < largest.max()
    assert_allclose(LOG_MAP(*arguments).llr, expected, rtol=2e-5, atol=2e-4)


def test_priors_give_extrinsic_llrs_and_posterior_decisions():
    _, arguments = draw(6, (0, 15))
    prior = np.random.default_rng(0).normal(0, 4, (COUNT, sum(SIZES))).astype(np.float32)
    prior[::5, 3] = np.inf
    found, bounded = LOG_MAP(*arguments, prior=prior), np.float64(prior.clip(-1e4, 1e4))
    expected = each(ORACLES[LOG_MAP], *arguments, bounded)
    close(found.llr, expected)
    assert_array_equal(found.bits, expected + bounded < 0)


@pytest.mark.slow
def test_sphere_clips_llrs_and_saves_work_on_1024qam():
    _, arguments = draw(7, (20, 45), (10, 4), 2, 8)
    found = mj.Sphere((10, 4), clip=3)(*arguments)
    expected = each(oracle.brute_force, *arguments, sizes=(10, 4))
    close(found.llr, expected.clip(-3, 3))
    assert not found.truncated.any()
    assert 4 <= found.nodes.min() <= found.nodes.max() < 2**14 / 16


def test_sphere_flags_exactly_the_searches_that_ran_out_of_nodes():
    _, (y, h, noise) = draw(8, (0, 30), (4, 4, 4), 3, 8)
    h[::2, :, 0] = h[::2, :, 1]
    found = mj.Sphere(4, clip=0, max_nodes=16)(y, h, noise)
    expected, cut = (
        each(oracle.brute_force, y, h, noise, sizes=(4, 4, 4)),
        np.array(found.truncated),
    )
    assert cut[::2].any()
    assert not cut[1::2].all()
    assert_array_equal(np.asarray(found.nodes)[cut], 16)
    clear = ~cut[:, None] & (abs(expected) > 0.01)
    assert_array_equal(np.asarray(found.bits)[clear], expected[clear] < 0)
    assert_array_equal(found.llr, 0)


def test_kbest_keeps_the_same_paths_as_a_plain_sort():
    # Sixteen levels of three bits need two words a path, and 12 is no power of two.
    _, arguments = draw(9, (15, 30), (6,) * 8, 8, 8)
    expected = each(oracle.kbest, *arguments, size=6, k=12)
    close(mj.KBest(6, k=12, clip=5)(*arguments).llr, expected.clip(-5, 5))


@pytest.mark.parametrize(("count", "width"), [(1, 2), (64, 4)])
def test_the_sorting_network_finds_the_smallest(count, width):
    metrics = np.random.default_rng(0).permuted(np.tile(np.arange(count * width), (5, 1)), axis=1).T
    chosen = jax.jit(smallest)(np.float32(metrics).reshape(count, width, 5))
    assert_array_equal(chosen, metrics.argsort(0)[:count])


def test_linear_gradient_matches_finite_differences():
    _, (y, h, noise) = draw(10, (5, 15), (4, 4), 2, 2)
    direction = oracle.gaussian(np.random.default_rng(0), *h.shape)
    gradient = jax.jit(jax.grad(lambda h: mj.LMMSE(4)(y, h, noise).llr.sum()))(h)
    ahead, behind = (
        each(oracle.lmmse, y, h + step * direction, noise, sizes=(4, 4)).sum()
        for step in (1e-6, -1e-6)
    )
    close((np.asarray(gradient) * direction).real.sum(), (ahead - behind) / 2e-6)


@pytest.mark.parametrize("detector", [LOG_MAP, SPHERE, mj.KBest(SIZES), mj.EP(SIZES)], ids=repr)
def test_lowers_for_accelerators_without_a_library_call(detector):
    llr = jax.jit(lambda *arguments: detector(*arguments).llr)
    exported = jax.export.export(llr, platforms=["cuda", "tpu"])(*draw(0)[1])
    assert "custom_call" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mj.Exhaustive(4)(np.ones(8), np.eye(8), 1), r"2\^32 .* use Sphere"),
        (lambda: mj.Exhaustive(4, "log-sun"), "did you mean 'log-sum'"),
        (lambda: mj.ZF(4, "app"), "unknown combine 'app'"),
        (lambda: mj.Sphere(4, clip=-1), "clip=-1"),
        (lambda: mj.Sphere(4, max_nodes=3), "max_nodes=3"),
        (lambda: mj.KBest(4, k=0), "k=0"),
        (lambda: mj.KBest(4, clip=0), "clip=0"),
        (lambda: mj.EP(4, iterations=0), "iterations=0"),
        (lambda: mj.EP(4, damping=1), "damping=1"),
        (lambda: mj.EP(4, confidence=0.5), "confidence=0.5"),
    ],
)
def test_bad_settings_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
