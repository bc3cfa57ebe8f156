"""Each model's statistics against its definition."""

import functools
import re

import jax
import numpy as np
import pytest

from mpmht_jax.channels.flat import AWGN, Keyhole, Rician
from mpmht_jax.channels.kronecker import Kronecker
from mpmht_jax.channels.precoded import Precoded
from mpmht_jax.channels.tdl import TDL
from mpmht_jax.signals.draws import complex_normal

KEY = jax.random.key(1)
SHAPE = (20_000, 4, 3)


@functools.cache
def sample(channel, shape=SHAPE):
    return np.asarray(channel(KEY, shape), complex)


@functools.cache
def frames(channel):
    """`h[frames, subcarriers, Nr, Nt]`."""
    draw = jax.vmap(lambda key: channel(key, (8, 4, 3)))
    return np.asarray(draw(jax.random.split(KEY, 3000)), complex)


def covariance(h):
    flat = h.reshape(len(h), -1)
    return flat.T @ flat.conj() / len(h)


def singular_values(h):
    return np.linalg.svd(h[:500], compute_uv=False)


def standard_matrix(r, n):
    return np.array([[r ** (((i - j) / (n - 1)) ** 2) for j in range(n)] for i in range(n)])


def test_awgn_is_a_scaled_identity():
    np.testing.assert_allclose(sample(AWGN(), (2, 4, 4)), [2 * np.eye(4)] * 2)


def test_exponential_correlation():
    receive = [[0.8 ** abs(i - j) for j in range(4)] for i in range(4)]
    transmit = [[1, 0.4, 0.16], [0.4, 1, 0.4], [0.16, 0.4, 1]]
    measured = covariance(sample(Kronecker(rx=0.8, tx=0.4)))
    np.testing.assert_allclose(measured, np.kron(receive, transmit), atol=0.025)


@pytest.mark.parametrize(
    ("level", "direction", "base", "terminal"),
    [
        ("low", "downlink", 0, 0),
        ("medium", "downlink", 0.3, 0.9),
        ("medium", "uplink", 0.9, 0.3),
        ("medium-A", "downlink", 0.3, 0.3874),
        ("medium-A", "uplink", 0.3, 0.3874),
        ("high", "uplink", 0.9, 0.9),
    ],
)
def test_3gpp_correlation(level, direction, base, terminal):
    rx, tx = (base, terminal) if direction == "uplink" else (terminal, base)
    expected = np.kron(standard_matrix(rx, 4), standard_matrix(tx, 3))
    measured = covariance(sample(Kronecker(level, direction)))
    np.testing.assert_allclose(measured, expected, atol=0.025)


def test_singular_correlation_and_a_single_antenna_keep_their_power():
    h = jax.jit(Kronecker("high"), static_argnums=1)(KEY, (20_000, 32, 1))
    assert np.mean(np.abs(h) ** 2) == pytest.approx(1, 0.03)


@pytest.mark.parametrize(("k_db", "direct"), [(6, "shared"), (0, "separate")])
def test_rician_moments_give_the_k_factor(k_db, direct):
    power, k = abs(sample(Rician(k_db, direct))) ** 2, 10 ** (k_db / 10)
    np.testing.assert_allclose(power.mean(0), 1, atol=0.025)
    assert power.var() == pytest.approx((2 * k + 1) / (k + 1) ** 2, 0.02)


def test_the_direct_path_has_rank_one_unless_streams_are_separate():
    assert singular_values(sample(Rician(200)))[:, 1].max() < 1e-5
    separate = sample(Rician(200, "separate"))
    assert np.median(singular_values(separate)[:, 2]) > 0.3
    # Isotropic arrivals half a wavelength apart correlate as J0(π).
    assert np.mean(separate[:, 0] * separate[:, 1].conj()) == pytest.approx(-0.3042, abs=0.015)


@pytest.mark.parametrize("collapse", [0, 0.5, 1])
def test_keyhole_entries_are_uncorrelated_with_the_tails_of_a_product(collapse):
    h = sample(Keyhole(collapse))
    np.testing.assert_allclose(covariance(h), np.eye(12), atol=0.04)
    assert np.mean(abs(h) ** 4) == pytest.approx(2 + 2 * collapse**2, 0.05)


def test_a_keyhole_collapses_to_rank_one():
    pure, nearly = (singular_values(sample(Keyhole(c))) for c in (1, 0.9999))
    assert (pure[:, 1] < 1e-6 * pure[:, 0]).all()
    # Outside the keyhole's row and column lies a 3 by 2 block of the scattered part.
    assert np.mean((nearly[:, 1:] ** 2).sum(-1)) == pytest.approx(6e-4, 0.06)


@pytest.mark.parametrize("profile", "ABCDE")
def test_tdl_has_unit_power_and_the_delay_spread_asked_for(profile):
    h = frames(TDL(profile, delay_spread=300e-9, spacing=15e3))
    power = np.mean(abs(h) ** 2)
    assert power == pytest.approx(1, 0.02)
    # Over a step much shorter than the coherence bandwidth, h changes by -2πj τ Δf h.
    slope = np.diff(h, axis=1) / (-2j * np.pi * 15e3)
    mean_delay = np.mean(slope * h[:, 1:].conj()).real / power
    assert mean_delay > 0
    spread = np.sqrt(np.mean(abs(slope) ** 2) / power - mean_delay**2)
    assert spread == pytest.approx(300e-9, 0.025)


@pytest.mark.parametrize(("profile", "direct"), [("A", 0), ("D", 0.8878), ("E", 0.8942)])
def test_tdl_has_the_direct_power_of_its_table(profile, direct):
    power = abs(frames(TDL(profile, delay_spread=300e-9, spacing=15e3))) ** 2
    assert power.var() == pytest.approx(1 - direct**2, 0.05)


def test_tdl_takes_antenna_correlation():
    expected = np.kron(standard_matrix(0.9, 4), standard_matrix(0.3, 3))
    measured = covariance(frames(TDL("c", correlation="medium"))[:, 7])
    np.testing.assert_allclose(measured, expected, atol=0.06)


@pytest.mark.parametrize(("antennas", "shape"), [(4, (500, 4, 4)), (32, (8, 16, 3))])
def test_svd_precoding_gives_the_strongest_eigenmodes(antennas, shape):
    draws, receivers, streams = shape
    h = sample(Precoded("svd", antennas), shape)
    g = np.asarray(jax.jit(complex_normal, static_argnums=1)(KEY, (2, draws, receivers, antennas)))[
        0
    ]
    modes = singular_values(g)[:, :streams] ** 2
    modes *= (np.mean(abs(g) ** 2, (1, 2)) * receivers * streams / modes.sum(-1))[:, None]
    expected = modes[:, None] * np.eye(streams)
    np.testing.assert_allclose(h.conj().mT @ h, expected, atol=1e-4 * modes.max())


def test_better_feedback_gives_a_better_zero_forcing_rate():
    def rate(channel):
        h = sample(channel, (2000, 4, 3))
        assert np.mean(abs(h) ** 2) == pytest.approx(1, 0.02)
        return -np.log(np.linalg.inv(h.conj().mT @ h).diagonal(0, 1, 2).real).mean()

    # Without feedback a stream's gain is Gamma(2) distributed, whose mean log is 1 - γ.
    blind = rate(Precoded("codebook", 4, error=1))
    assert blind == pytest.approx(1 - np.euler_gamma, abs=0.03)
    assert (
        blind + 0.1 < rate(Precoded("codebook", 4, error=0.2)) < rate(Precoded("codebook", 4)) - 0.1
    )


@pytest.mark.parametrize(
    "channel",
    [
        AWGN(),
        Kronecker("high"),
        Rician(),
        Keyhole(),
        TDL("D"),
        Precoded(),
        Precoded("codebook", bits=1),
    ],
)
@pytest.mark.slow
def test_every_model_lowers_for_accelerators_in_both_precisions(channel):
    for double, dtype in ((False, np.complex64), (True, np.complex128)):
        with jax.enable_x64(double), jax.numpy_rank_promotion("raise"):
            traced = jax.jit(lambda key: channel(key, (5, 2, 2))).trace(KEY)
            assert (traced.out_info.shape, traced.out_info.dtype) == ((5, 2, 2), dtype)
            text = traced.lower(lowering_platforms=("tpu",)).as_text()
            # XLA expands these two itself, on any platform.
            own = {"Qr", "ProductOfElementaryHouseholderReflectors"}
            assert set(re.findall(r"custom_call @(\w+)", text)) <= own


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: AWGN()(KEY, (1, 4, 2)), "not 4 for 2"),
        (Kronecker, "give either"),
        (lambda: Kronecker(0.7), "rx=0.7"),
        (lambda: Kronecker("high", rx=0.5), "give either"),
        (lambda: Kronecker("meduim"), "did you mean 'medium'"),
        (lambda: Kronecker(tx=1.1), "tx=1.1"),
        (lambda: Kronecker("high", "up"), "direction 'up'"),
        (lambda: Rician(float("nan")), "k_db=nan"),
        (lambda: Keyhole(90), "collapse=90"),
        (lambda: TDL("F"), "A, B, C, D, E"),
        (lambda: TDL("A", 100), "in seconds"),
        (lambda: TDL("A", spacing=30), "in hertz"),
        (lambda: Precoded(antennas=2)(KEY, (1, 4, 4)), "at most 2 streams"),
    ],
)
def test_bad_options_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
