import numpy as np
import pytest

import mpmht_jax as mj

USERS = [mj.User(mj.Uncoded(64), 2, power_db=power) for power in (0, -6)]


def residuals(snr_db, **impairment):
    """What the detector's model leaves of y, in units of the noise that it is told of."""
    link = mj.Link(users=USERS, rx=4, coherence=4, **impairment)
    frame = mj.transmit(mj.frame_keys(0, 512), link, snr_db)
    x = np.asarray(mj.modulate(frame.bits, 2)).reshape(512, 8, 4, 1, 2)
    left = (frame.y - (frame.h * x).sum(-1)) / np.sqrt(frame.noise)[..., None]
    return np.asarray(left), frame


def test_unequal_powers_keep_the_snr():
    left, frame = residuals(10.0)
    powers = np.mean(np.abs(frame.h) ** 2, axis=(0, 1, 2, 3))
    assert powers[1] / powers[0] == pytest.approx(10**-0.6, rel=0.04)
    assert powers.sum() / frame.noise.mean() == pytest.approx(10, rel=0.03)
    assert left.var() == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize("snr_db", [0.0, 40.0])
@pytest.mark.parametrize(
    "impairment",
    [
        {"csi": mj.ImperfectCSI(error=0.02, pilots=2, correlation=0.9)},
        {"interference": mj.Interference(30, streams=2), "csi": mj.ImperfectCSI(error=0.01)},
        {"interference": mj.Interference(30, irc=False)},
    ],
    ids=["estimation", "irc", "no-irc"],
)
def test_the_detector_is_told_the_true_variance(snr_db, impairment):
    assert residuals(snr_db, **impairment)[0].var() == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize(("samples", "tolerance"), [(2, 0.5), (16, 0.15)])
def test_a_sample_covariance_whitens_about_right_even_if_singular(samples, tolerance):
    left, _ = residuals(10.0, interference=mj.Interference(30, samples=samples))
    assert np.median(np.mean(np.abs(left) ** 2, axis=(2, 3))) == pytest.approx(1, abs=tolerance)


def test_an_unaware_detector_understates_the_noise():
    left, _ = residuals(40.0, csi=mj.ImperfectCSI(correlation=0.99, aware=False))
    assert left.var() == pytest.approx(1 + (1 - 0.99**2) * 1e4, rel=0.05)
