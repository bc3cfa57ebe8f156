"""A noise or a prior of the wrong shape must not broadcast into other vectors."""

import jax
import numpy as np
import pytest

import mpmht_jax as mj
from mpmht_jax.core.catalogues import DETECTORS, parse_detector

COVARIANCE = np.array([[0.1, 0.05], [0.05, 0.4]])


def shape_of(detector, batch, *more):
    y, h = np.ones((*batch, 2)), np.eye(2)
    return jax.eval_shape(lambda: detector(y, h, *more).llr).shape[:-1]


@pytest.mark.parametrize("name", DETECTORS.entries)
@pytest.mark.parametrize("batch", [(), (2,), (2, 2), (3, 2, 2)])
def test_no_detector_takes_a_covariance_for_variances(name, batch):
    for covariance in (COVARIANCE, 1e-20 * np.eye(2)):
        with pytest.raises(ValueError, match="holds a covariance; call y, h = whiten"):
            shape_of(parse_detector(name, 2), batch, covariance)


@pytest.mark.parametrize(
    ("batch", "noise", "prior"),
    [((), (2, 2), ()), ((), (2,), ()), ((), (2, 1), ()), ((5,), (5, 1), ()), ((5,), (), (5, 1))],
)
def test_a_batch_does_not_grow(batch, noise, prior):
    with pytest.raises(ValueError, match=r"would grow .* broadcast y"):
        shape_of(mj.MMSEPIC(1), batch, np.ones(noise), np.ones((*prior, 2)))


@pytest.mark.parametrize(
    ("batch", "noise"),
    [
        ((), np.ones(7)),
        ((5, 5), np.ones((5, 1))),
        ((2, 2), np.full((2, 2), 0.3, np.float32)),
        ((2, 2), np.triu(COVARIANCE)),
    ],
)
def test_variances_that_leave_no_doubt(batch, noise):
    assert shape_of(mj.LMMSE(1), batch, noise) == (batch or noise.shape)
