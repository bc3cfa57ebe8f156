import itertools

import numpy as np
import pytest
from oracles.array_files import gaussian

from mpmht_jax.detectors.lattice.detector import LatticeMPMHT
from mpmht_jax.signals.modulation import Constellation

SIZES, COUNT = (4, 1, 6), 64
DETECTOR = LatticeMPMHT(SIZES, width=3, clip=6)
CONSTELLATIONS = [Constellation(size) for size in SIZES]
POINTS = np.array(list(itertools.product(*(c.points for c in CONSTELLATIONS))))
LABELS = np.array([np.hstack(b) for b in itertools.product(*(c.labels for c in CONSTELLATIONS))])


def transmit(seed, noise):
    """Strongly correlated streams, where reduction has work to do."""
    h = gaussian((COUNT, 3, 3), seed) @ (0.8 + 0.2 * np.eye(3))
    sent = np.random.default_rng(seed).integers(len(POINTS), size=COUNT)
    y = (h @ POINTS[sent, :, None])[..., 0] + noise**0.5 * gaussian((COUNT, 3), seed + 1)
    return y, h, LABELS[sent]


def test_llrs_are_nearly_always_those_of_brute_force():
    y, h, _ = transmit(0, 1e-2)
    metric = (abs(y[..., None] - h @ POINTS.T) ** 2).sum(1)[..., None] / 1e-2
    exact = np.where(LABELS, metric, np.inf).min(1) - np.where(LABELS, np.inf, metric).min(1)
    found = DETECTOR(y, h, 1e-2)
    same, weak = abs(found.llr - exact.clip(-6, 6)) < 0.01, abs(exact) < 6
    assert weak.sum() > 50
    assert same[weak].mean() > 0.9
    assert same.mean() > 0.97
    assert ((found.alpha > 0) & (found.alpha <= 1)).all()
    assert found.alpha[weak].mean() < found.alpha[~weak].mean() / 2


@pytest.mark.parametrize("scale", [1, 1e-12])
def test_a_noiseless_vector_is_recovered_at_any_scale(scale):
    y, h, bits = transmit(2, 0)
    np.testing.assert_array_equal(DETECTOR(scale * y, scale * h, 0.0).bits, bits)


@pytest.mark.parametrize("noise", [0.0, 1e-3])
def test_degenerate_neighbours_stay_finite_and_change_no_other_vector(noise):
    y, h, _ = transmit(4, noise)
    before = DETECTOR(y, h, noise).llr
    h[0], h[1], h[2, :, 1], h[3, :, 2], y[4], y[5] = 0, 1, 0, 1e-7 * h[3, :, 0], 1e30, np.nan
    y[1] = 1e20
    after = DETECTOR(y, h, noise).llr
    assert np.isfinite(after[:5]).all()
    assert np.isnan(after[5]).all()
    np.testing.assert_array_equal(after[6:], before[6:])


@pytest.mark.parametrize("option", [{"width": 1}, {"clip": 0}, {"delta": 1}])
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        LatticeMPMHT(4, **option)
