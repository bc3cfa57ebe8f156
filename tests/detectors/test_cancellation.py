"""MMSE-PIC and EP with priors, and the detectors with a Gram matrix at the limits of float32."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import baselines as oracle
from oracles.baselines import COUNT, SIZES, draw, each

import mpmht_jax as mj

PRIOR = np.float32(np.random.default_rng(1).normal(0, 1.5, (COUNT, sum(SIZES))))


@pytest.mark.parametrize("detector", [mj.MMSEPIC(SIZES), mj.EP(SIZES, iterations=1)], ids=repr)
def test_one_estimate_matches_the_textbook_form(detector):
    _, inputs = draw(3, (0, 15))
    wanted = each(oracle.mmse_pic, *inputs, PRIOR)
    assert_allclose(detector(*inputs, PRIOR).llr, wanted, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("detector", [mj.MMSEPIC(SIZES), mj.EP(SIZES)], ids=repr)
def test_sure_priors_cancel_the_other_streams(detector):
    bits, inputs = draw(4, (0, 10))
    prior = np.float32(30 - 60 * bits.astype(int))
    wanted = each(oracle.brute_force, *inputs, prior, combine="log-sum")
    assert_allclose(detector(*inputs, prior).llr, wanted, rtol=0.02, atol=0.05)


def test_priors_of_zero_leave_ep_as_it_is():
    _, inputs = draw(5, (0, 15))
    detector = mj.EP(SIZES)
    assert_allclose(detector(*inputs, 0 * PRIOR).llr, detector(*inputs).llr, rtol=2e-3, atol=2e-3)


def strained(kind, snr_db=90):
    """Inputs whose Gram matrix float32 cannot hold, or whose weakest stream it would drown."""
    bits, (_, h, _) = draw(6)
    generator, noise = np.random.default_rng(7), np.full(COUNT, 10 ** (-snr_db / 10))
    if kind == "parallel":
        h = h[..., :1] + 1e-4 * h
    else:
        h = np.complex64((h[..., :1] + 0.1 * h) * [1, 1e-3, 1e-2])
    sent = (np.complex128(h) * np.asarray(mj.modulate(bits, SIZES))[:, None]).sum(-1)
    y = sent + np.sqrt(noise)[:, None] * oracle.gaussian(generator, *sent.shape)
    return bits, (np.complex64(y), np.complex64(h), np.float32(noise))


@pytest.mark.parametrize("kind", ["parallel", "unequal"])
def test_rounding_leaves_no_floor_at_90_db(kind):
    bits, inputs = strained(kind)
    # One stream is all but known, which is no reason to doubt what the channel says of it.
    prior = np.where(np.arange(sum(SIZES)) == 0, np.float32(16 - 32.0 * bits), PRIOR)
    wanted = each(oracle.mmse_pic, *inputs, np.float64(prior))
    assert_allclose(mj.MMSEPIC(SIZES)(*inputs, prior).llr, wanted, rtol=0.05, atol=0.2)
    wanted = each(oracle.ep, *inputs, detector=mj.EP(SIZES))
    assert_allclose(mj.EP(SIZES)(*inputs).llr, wanted, rtol=0.05, atol=0.2)


def test_a_strained_vector_changes_no_other():
    usual, hard = draw(3, (0, 15))[1], strained("parallel")[1]
    mixed = [np.concatenate([a[:-1], b[-1:]]) for a, b in zip(usual, hard, strict=True)]
    assert_array_equal(*(mj.EP(SIZES)(*inputs).llr[:-1] for inputs in (usual, mixed)))


@pytest.mark.parametrize("combine", ["max-log", pytest.param("log-sum", marks=pytest.mark.slow)])
def test_rounding_does_not_blur_the_exhaustive_search(combine):
    bits, (_, h, noise) = strained("parallel", 80)
    # The streams add up on one lattice, so that many vectors are all but alike.
    h = np.complex64(h[..., :1] * [2 / 21**0.5, 2**0.5, 2 / 10.5**0.5] + 1e-4 * h[::-1])
    y = np.complex64((h * np.asarray(mj.modulate(bits, SIZES))[:, None]).sum(-1))
    wanted = each(oracle.brute_force, y, h, noise, np.float64(PRIOR), combine=combine)
    assert (abs(wanted) < 20).mean() > 0.1
    found = mj.Exhaustive(SIZES, combine)(y, h, noise, PRIOR).llr
    assert_allclose(found, wanted, rtol=0.01, atol=0.1)
