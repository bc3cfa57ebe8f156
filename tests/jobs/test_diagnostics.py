import numpy as np
import pytest
from small_links import LINK, RECEIVERS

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


def test_diagnose_sees_the_scaling(tmp_path):
    plain, scaled = found = mj.diagnose(LINK, RECEIVERS, 2.0, frames=200)
    assert plain.information.factor == pytest.approx(1, abs=0.1)  # exact max-log for two streams
    assert scaled.information.factor > 1.2
    mj.plot_reliability(found, tmp_path / "r.svg")
    assert f"GMI {plain.information.gmi:.3f}" in (tmp_path / "r.svg").read_text()


def test_nan_is_refused():
    with pytest.raises(ValueError, match="1 NaNs"):
        mj.gmi([1.0, np.nan], [0, 1])
