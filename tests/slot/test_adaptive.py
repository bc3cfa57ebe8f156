import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import toeplitz

import ldpc
import mpmht_jax as mj
from mpmht_jax.receiver.estimators.adaptive import measure
from mpmht_jax.receiver.estimators.toeplitz import inverse_spectrum, whitener
from mpmht_jax.receiver.slot_front_end import pilots_of

SLOT = mj.Slot(16, ports=(0, 1))
USERS = [SLOT.user(ldpc.mcs(1, 2), power_db=x) for x in (0, -6)]
DATA = list(SLOT.data_symbols)


@jax.jit
def factorised(column, white):
    w = whitener(column, white)
    return w, inverse_spectrum(w, 16)


@given(st.integers(0, 2**32), st.floats(0.01, 10))
def test_levinson_whitens_a_toeplitz_matrix(seed, white):
    column = np.fft.fft(np.random.default_rng(seed).exponential(size=16) ** 3 / 16)[:6]
    w, spectrum = map(np.asarray, factorised(column, white))
    total = toeplitz(column) + white * np.eye(6)
    np.testing.assert_allclose(w @ total @ w.conj().T, np.eye(6), atol=2e-3)
    waves = np.fft.fft(np.eye(16))[:6]
    wanted = (waves.conj() * np.linalg.solve(total, waves)).sum(0).real
    np.testing.assert_allclose(spectrum, wanted, rtol=5e-3)


@jax.jit
def estimates(link, seen):
    def one(seen):
        pilots = pilots_of(link, seen)
        # What it is told must not matter.
        false = pilots._replace(noise=9 * pilots.noise, powers=0 * pilots.powers, spread=None)
        return *mj.AdaptiveWiener()(false), measure(false).powers, mj.Wiener()(pilots)[0]

    return jax.vmap(one)(seen)


def estimated(link, seen):
    return jax.device_get(estimates(link, seen))


def observed(doppler, snr_db):
    link = mj.SlotLink(SLOT, users=USERS, rx=2, channel=mj.TDL("C300", doppler=doppler))
    return link, jax.device_get(mj.observe(mj.frame_keys(1, 48), link, snr_db))


def error(h, seen, turn=1):
    return (abs(h - (seen.genie.h * turn)[:, DATA]) ** 2).sum(-1).mean()


@pytest.mark.parametrize(("doppler", "snr_db"), [(10, 0), (100, 12), (1000, 12)])
def test_it_comes_close_to_the_filter_that_knows_the_statistics(doppler, snr_db):
    link, seen = observed(doppler, snr_db)
    h, variance, noise, powers, best = estimated(link, seen)
    ours, theirs = (link.noise(snr_db) + error(x, seen) for x in (h, best))
    assert -0.05 < 10 * np.log10(ours / theirs) < 0.25
    assert noise.mean() == pytest.approx(link.noise(snr_db), rel=0.1)
    assert noise.mean() + variance.sum(-1).mean() == pytest.approx(ours, rel=0.12)
    np.testing.assert_allclose(
        powers.mean(0), (abs(seen.genie.h) ** 2).mean((0, 1, 2, 3)), rtol=0.1
    )


def test_offsets_in_time_and_frequency_and_the_scale_cost_it_little():
    link, seen = observed(100, 12)
    symbol, subcarrier = np.indices(SLOT.shape)[..., None]
    early = 2 * np.pi * 0.7e-6 * 30e3
    turn = np.exp(1j * (early * subcarrier + 0.08 * symbol)).astype(np.complex64)
    h, *_, blind = estimated(link, seen._replace(y=np.float32(1e-4) * seen.y * turn))
    plain = error(estimated(link, seen)[0], seen)
    assert error(1e4 * h, seen, turn[..., None]) < 2 * plain
    assert error(1e4 * blind, seen, turn[..., None]) > 10 * plain


def test_silence_gives_no_channel_and_no_nan():
    link, seen = observed(100, 12)
    h, variance, noise, *_ = estimated(link, seen._replace(y=0 * seen.y))
    assert not h.any()
    assert np.isfinite(variance).all()
    assert np.isfinite(noise).all()
