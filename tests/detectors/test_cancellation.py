"""MMSE-PIC and EP with priors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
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
