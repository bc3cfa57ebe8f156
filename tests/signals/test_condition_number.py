import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpmht_jax.signals.condition_number import log_condition


def channels(seed, shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def by_singular_values(h, noise):
    values = np.zeros((*h.shape[:-2], h.shape[-1]))
    values[..., : min(h.shape[-2:])] = np.linalg.svd(h, compute_uv=False) ** 2
    values = values + np.asarray(noise)[..., None]
    return np.log(np.sqrt(values.sum(-1) * (1 / values).sum(-1)) / h.shape[-1])


@pytest.mark.parametrize("shape", [(6, 4, 4), (6, 8, 3), (6, 2, 4)])
def test_it_equals_the_formula_on_singular_values(shape):
    h, noise = channels(0, shape), np.logspace(-5, 1, 6)
    np.testing.assert_allclose(log_condition(h, noise), by_singular_values(h, noise), atol=1e-4)


@given(st.integers(0, 999), st.integers(-9, 9), st.integers(0, 4))
def test_ill_conditioned_channels_keep_their_digits_at_any_scale(seed, decade, spread):
    u, _, v = np.linalg.svd(channels(seed, (6, 4, 4)))
    h, noise = (u * np.logspace(0, -spread, 4)) @ v, np.full(6, 1e-10)
    scaled = log_condition(h * 10.0**decade, noise * 100.0**decade)
    np.testing.assert_allclose(scaled, by_singular_values(h, noise), atol=5e-3)


def test_singular_channels_have_finite_values_and_gradients():
    h = np.ones((6, 4, 4), np.complex64) * np.array([1, 1, 1, 0, 0, 0])[:, None, None]
    noise = np.array([0, 1e-3, 1] * 2)
    value, gradient = jax.value_and_grad(lambda h: log_condition(h, noise).sum())(h)
    assert np.isfinite(value)
    assert np.isfinite(gradient).all()


def test_a_nan_stays_in_its_own_vector():
    h = channels(1, (6, 4, 4))
    h[2, 1, 1] = np.nan
    assert np.isnan(log_condition(h, np.ones(6))).tolist() == [False] * 2 + [True] + [False] * 3
