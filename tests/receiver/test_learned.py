"""The scaling that reads each order of the list, and its distillation into a table."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import multi_pivot
from oracles.brute_force import bit_scores, problem
from small_links import DETECTOR, FLAGS, LINK

import mpmht_jax as mj
from mpmht_jax.signals.condition_number import log_sinr


@pytest.mark.parametrize("backend", ["jax", "auto"])
def test_each_orders_costs_give_the_llrs_of_its_own_paths(backend):
    sizes, orders = (4, 2, 2), ((0, 1, 2), (1, 2, 0), (2, 0, 1))
    y, h, _ = problem(sizes, 3, 0.3)
    costs = mj.MPMHT(sizes, orders, backend=backend)(y, h, 0.3, by_order=True).order_costs
    for own, *vector in zip(np.asarray(costs), y, h, strict=True):
        lists = multi_pivot.candidates(*vector, sizes, orders)
        scored = (multi_pivot.scored(*vector, 0.3, sizes, found) for found in lists)
        wanted = -np.stack([bit_scores(*one, "max-log") for one in scored])
        assert_allclose(own - own.min(), wanted - wanted.min(), rtol=1e-3, atol=1e-3)


def test_the_sinr_is_that_of_the_lmmse_filter():
    _, h, _ = problem((2, 2, 2), 4, 0.3)
    errors = np.linalg.inv(h.conj().mT @ h / 0.3 + np.eye(3)).diagonal(0, -2, -1).real
    assert_allclose(log_sinr(np.complex64(h), np.float32(0.3)), -np.log(errors), rtol=1e-3)


@pytest.mark.slow
def test_the_network_and_its_table_lower_the_bler_of_fresh_frames():
    link, detector = mj.Link(LINK.users[0].code, 2, streams=4), DETECTOR
    options = {"loss": "cross-entropy", "steps": 150, "validation_frames": 0}
    network = mj.train(link, mj.Receiver(detector, mj.ListScaling()), 6, **options)
    table = mj.distil(link, mj.Receiver(detector, network))
    receivers = [mj.Receiver(detector, scaling) for scaling in (None, network, table)]
    results = mj.simulate(link, receivers, 6, min_errors=0, max_frames=8192)
    assert results.difference(6, 1).high < 0 > results.difference(6, 2).high


def test_a_constant_factor_distils_into_itself(mpmht):
    flags = [*FLAGS, "--scaling=constant:0.5", "--snr=3", "--magnitudes=32", "--out=table.json"]
    mpmht("distil", *flags)
    gains = np.asarray(mj.load_scaling("table.json").scaling.gains)
    assert_allclose(gains[:, 1:20], 0.5, rtol=0.03)
    assert "--overwrite" in mpmht("distil", *flags, "--ranks=2", fails=True)


def test_a_detector_without_orders_is_named():
    with pytest.raises(ValueError, match="scale other detectors with network"):
        mj.simulate(LINK, mj.Receiver(mj.LMMSE(2), mj.ListScaling()), 3)
