import jax
import numpy as np
import pytest
from scipy import stats

from ldpc.runtime.backend import use_backend
from mpmht_jax.signals.draws import complex_normal, integers, random_bits, split_key, uniforms


@pytest.fixture(autouse=True, params=["auto", "jax"])
def backend(request):
    with use_backend(request.param):
        yield


def test_draws_begin_with_the_published_threefry_block():
    # Random123's known answer for a zero key and a zero counter.
    first, second = 0x6B200159, 0x99BA4EFE
    key = jax.random.key(0)
    assert random_bits(key, 64).tolist() == [(first | second << 32) >> i & 1 for i in range(64)]
    value = np.sqrt(-np.log((first + 0.5) / 2**32)) * np.exp(2j * np.pi * second / 2**32)
    np.testing.assert_allclose(complex_normal(key, (2**16,))[0], value, rtol=1e-6)


def test_normal_values_are_circular_gaussian_and_white():
    values = np.asarray(complex_normal(jax.random.key(1), (2**16,)))
    for part in (values.real, values.imag):
        assert stats.kstest(part, stats.norm(0, 0.5**0.5).cdf).pvalue > 0.001
    assert abs(np.mean(abs(values) ** 2) - 1) < 4 / 2**8
    for product in (values**2, values[1:] * values[:-1].conj()):
        assert abs(product.mean()) < 4 / 2**8


def test_bits_are_fair_and_independent():
    octets = np.packbits(random_bits(jax.random.key(2), 2**17))
    assert stats.chisquare(np.bincount(octets, minlength=256)).pvalue > 0.001


def test_vmap_gives_each_key_its_own_draw():
    keys = jax.random.split(jax.random.key(3), 3)
    together = jax.vmap(lambda key: complex_normal(key, (5, 7)))(keys)
    for key, values in zip(keys, together, strict=True):
        np.testing.assert_allclose(values, complex_normal(key, (5, 7)), rtol=1e-6)


def test_float64_draws_the_same_values():
    single = complex_normal(jax.random.key(4), (5, 7))
    with jax.enable_x64(True):
        double = complex_normal(jax.random.key(4), (5, 7))
    assert double.dtype == np.complex128
    np.testing.assert_allclose(np.asarray(double), single, atol=1e-5)


def test_float64_only_adds_digits_to_uniform_values():
    single = np.asarray(uniforms(jax.random.key(4), (5, 7)))
    with jax.enable_x64(True):
        added = np.asarray(uniforms(jax.random.key(4), (5, 7))) - single
    assert 0 < added.min() < added.max() < 2**-23


def test_other_keys_are_refused():
    for key in (jax.random.key(0, impl="rbg"), jax.random.split(jax.random.key(0))):
        with pytest.raises(ValueError, match="threefry2x32"):
            random_bits(key, 8)


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.slow
def test_small_draws_are_those_that_jax_gives_by_default(double):
    key, limits = jax.random.key(3), np.int32([7, 2**31 - 1, 70_001])
    with jax.enable_x64(double):
        assert (jax.numpy.stack(split_key(key, 3)) == jax.random.split(key, 3)).all()
        single = jax.random.uniform(key, (5, 7), "float32")  # Float64 only adds digits.
        np.testing.assert_allclose(uniforms(key, (5, 7)), single, rtol=0, atol=double * 2.0**-23)
        wanted = jax.random.randint(key, (3,), 0, limits, "int32")
        np.testing.assert_array_equal(integers(key, 3, limits), wanted)
