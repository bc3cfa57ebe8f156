import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles.baselines import gaussian

import mpmht_jax as mj


def case(seed, samples=16):
    """Five vectors for each of three covariances, on four antennas."""
    generator = np.random.default_rng(seed)
    y, h, n = (gaussian(generator, *s) for s in ((3, 5, 4), (3, 5, 4, 2), (3, 1, 4, samples)))
    return y, h, n @ n.conj().mT / samples


def metric(y, h):
    """Everything that a detector uses: the inner products of y and the columns of h."""
    both = np.concatenate([y[..., None], h], axis=-1).astype(complex)
    return both.conj().mT @ both


@given(seed=st.integers(0, 2**32), loading=st.sampled_from([0.0, 0.1]))
def test_inner_products_are_weighed_by_the_inverse_covariance(seed, loading):
    y, h, covariance = case(seed)
    extra = loading * np.trace(covariance, axis1=-2, axis2=-1)[..., None, None] / 4 * np.eye(4)
    both = np.concatenate([y[..., None], h], axis=-1)
    expected = both.conj().mT @ np.linalg.solve(covariance + extra, both)
    assert_allclose(metric(*mj.whiten(y, h, covariance, loading=loading)), expected, atol=1e-3)


def test_antenna_gains_change_nothing():
    y, h, covariance = case(0)
    gain = np.array([1e-12, 1e-3, 1, 1e9])
    scaled = mj.whiten(y * gain, h * gain[:, None], covariance * gain * gain[:, None])
    assert_allclose(metric(*scaled), metric(*mj.whiten(y, h, covariance)), atol=1e-3)


@pytest.mark.parametrize("offset", [0, -1e-5])
@given(seed=st.integers(0, 2**32))
def test_a_singular_covariance_nulls_its_interferer(seed, offset):
    # The offset stands for the rounding errors of a long sum.
    _, h, covariance = case(seed, samples=1)
    interferer = np.broadcast_to(covariance[..., 0] / covariance[..., :1, 0] ** 0.5, (3, 5, 4))
    y, h = mj.whiten(interferer, h, covariance * (1 + offset * np.eye(4)))
    assert_allclose(np.linalg.norm(y, axis=-1), 1, atol=0.05)
    assert (np.linalg.norm(h, axis=-2) > 10).all()


def test_no_noise_gives_a_high_snr_at_any_scale():
    y, h, covariance = case(1)
    small, large = (mj.whiten(y * s, h * s, 0 * covariance) for s in (1e-9, 1e9))
    assert_allclose(small[1], large[1], rtol=1e-5)
    assert (np.linalg.norm(small[1], axis=-2) > 1e5).all()


def test_nan_stays_with_its_covariance():
    y, h, covariance = case(2)
    covariance[1, 0, 2, 2] = np.nan
    assert np.isnan(mj.whiten(y, h, covariance)[0]).any((1, 2)).tolist() == [False, True, False]


@pytest.mark.parametrize("wrong", [-np.eye(4), 2 - np.eye(4), np.eye(4) + 0.1j * (1 - np.eye(4))])
def test_a_matrix_that_is_no_covariance_is_refused(wrong):
    y, h, covariance = case(3)
    covariance[2] = wrong
    with pytest.raises(ValueError, match=r"covariance\[2, 0\] is not Hermitian and positive"):
        mj.whiten(y, h, covariance)
    assert np.isnan(jax.jit(mj.whiten)(y, h, covariance)[0][2]).all()


@pytest.mark.parametrize("shape", [(), (4,), (3, 3), (2, 1, 4, 4)])
def test_wrong_shapes_are_named(shape):
    y, h, _ = case(4)
    with pytest.raises(ValueError, match=r"give y\[..., Nr\]"):
        mj.whiten(y, h, np.ones(shape))


def test_covariances_do_not_multiply_the_batch_unless_y_is_broadcast():
    y, h, covariance = case(5)
    with pytest.raises(ValueError, match=r"would grow to \(3, 5\)"):
        mj.whiten(y[0], h[0], covariance)
    meant, _ = jax.eval_shape(mj.whiten, np.broadcast_to(y[0], y.shape), h[0], covariance)
    assert meant.shape == y.shape
