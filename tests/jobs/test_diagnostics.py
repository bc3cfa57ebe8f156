import numpy as np
import pytest
from small_links import LINK, RECEIVERS

import ldpc
import mpmht_jax as mj


@pytest.fixture(scope="module")
def bpsk():
    """Exact LLRs of BPSK at the SNR where its capacity is half a bit (σ = 0.9787)."""
    rng = np.random.default_rng(0)
    bits = rng.integers(0, 2, 200_000)
    return 2 * (1 - 2 * bits + rng.normal(0, 0.9787, bits.size)) / 0.9787**2, bits


def test_gmi_is_the_capacity_and_finds_the_overconfidence(bpsk):
    llr, bits = bpsk
    assert mj.gmi(llr, bits) == pytest.approx((0.5, 1, 0.5), abs=0.01)
    inflated = mj.gmi(4 * llr, bits)
    assert inflated[:2] == pytest.approx((0.5, 0.25), abs=0.01)
    assert inflated.as_given < 0.1


@pytest.mark.parametrize("factor", [1, 2])
def test_reliability_recovers_the_true_llr(bpsk, factor):
    curve = mj.reliability(factor * bpsk[0], bpsk[1])
    assert len(curve.claimed) >= 8
    np.testing.assert_allclose(curve.observed, curve.claimed / factor, rtol=0.12, atol=0.05)
    assert (curve.low < curve.observed).all()
    assert (curve.observed < curve.high).all()


def test_the_unit_of_the_llrs_changes_only_the_factor(bpsk):
    for unit in (1e-9, 1e9):
        found = mj.gmi(unit * bpsk[0], bpsk[1])
        assert (found.gmi, found.factor * unit) == pytest.approx((0.5, 1), abs=0.01)


def test_a_factor_is_given_only_where_the_llrs_fix_it():
    rng, zeros = np.random.default_rng(1), np.zeros(4000, int)
    clean, faint = (rng.normal(mean, (2 * mean) ** 0.5, 2000) for mean in (60, 1e-9))
    for llr, wanted in ((np.tile(clean, 2), 1), (np.append(clean, faint), 0.5), (zeros - 1.0, 0)):
        found = mj.gmi(llr, zeros)
        assert found.gmi == pytest.approx(wanted, abs=1e-3)
        assert np.isnan(found.factor)


def test_the_band_covers_when_the_bits_of_a_frame_err_together():
    """Each frame's LLRs have one size, and are wrong at a rate of its own, 0.2 on average."""
    rng, hits = np.random.default_rng(2), []
    for _ in range(400):
        wrong = rng.random((30, 100)) < rng.beta(2, 8, (30, 1))
        curve = mj.reliability(np.where(wrong, -1.2, 1.2), np.zeros_like(wrong))
        hits.append(curve.low[0] <= np.log(4) <= curve.high[0])
    assert 0.93 <= np.mean(hits) < 0.99


def test_the_gmi_leaves_out_priors_and_padding():
    link = mj.Link(ldpc.nr_code(32, 66), 2, streams=2, channel=mj.Kronecker(rx=0.9, tx=0.9))
    detector = mj.SoftMPMHT(2)
    single, iterated = mj.diagnose(link, [detector, mj.Receiver(detector, passes=2)], 8, 64)
    sent = mj.transmit(mj.frame_keys(0, 64), link, 8.0)
    llr = detector(sent.y, sent.h, sent.noise).llr
    wanted = mj.gmi(*(np.reshape(x, (64, -1))[:, :66] for x in (llr, sent.bits)))
    assert single.information == pytest.approx(wanted, rel=1e-3)
    assert iterated.information == pytest.approx(wanted, rel=1e-3)
    assert single.with_priors is None
    assert iterated.with_priors.gmi > wanted.gmi + 0.05


def test_diagnose_sees_the_scaling(tmp_path):
    plain, scaled = found = mj.diagnose(LINK, RECEIVERS, 2.0, frames=200)
    assert plain.information.factor == pytest.approx(1, abs=0.1)  # exact max-log for two streams
    assert scaled.information.factor > 1.2
    mj.plot_reliability(found, tmp_path / "r.svg")
    assert f"GMI {plain.information.gmi:.3f}" in (tmp_path / "r.svg").read_text()


def test_nan_is_refused():
    with pytest.raises(ValueError, match="1 NaNs"):
        mj.gmi([1.0, np.nan], [0, 1])
