import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mpmht_jax as mj
from mpmht_jax.simulation.results import intervals
from mpmht_jax.simulation.results.tally import Segment, Tally

TRIALS = 600
LEAST = 0.935  # 95%, less 1.7 standard errors of the trials


def coverage(estimates, truth):
    return np.mean([low <= truth <= high for _, low, high in estimates])


def fading_frames(rng, frames, units, rate, receivers=(1,)):
    """Errors per frame when a deep fade, met by 1 frame in 5, makes errors likely in all of it."""
    faded = rng.random((frames, 1)) < 0.2
    luck = rng.random((frames, units))
    return [(luck < faded * 5 * rate * scale).sum(1) for scale in receivers]


@given(st.integers(1, 10**7), st.floats(0, 1))
def test_one_block_per_frame_is_clopper_pearson(frames, share):
    errors = int(share * frames)
    exact = stats.binomtest(errors, frames).proportion_ci()
    assert intervals.rate(errors, errors, frames, 1)[1:] == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize(
    ("frames", "units", "rate"), [(300, 1, 0.01), (300, 4, 0.15), (20, 8, 0.1), (200, 200, 0.02)]
)
def test_rates_cover_even_when_errors_cluster(frames, units, rate):
    rng = np.random.default_rng(0)
    draws = [fading_frames(rng, frames, units, rate)[0] for _ in range(TRIALS)]
    found = [intervals.rate(int(e.sum()), int(e @ e), frames, units) for e in draws]
    assert coverage(found, rate) >= LEAST
    if units > 1:
        naive = [intervals.binomial(e.sum(), frames * units) for e in draws]
        assert coverage(naive, rate) < 0.9
    if frames > 100:
        assert coverage(found, rate) < 0.995


@pytest.mark.parametrize(
    ("frames", "units", "rate", "ratio"),
    [
        (1000, 1, 0.1, 0.8),
        (300, 1, 0.02, 0.9),
        (300, 4, 0.15, 0.7),
        (200, 100, 0.02, 0.9),
        (20, 8, 0.1, 0.5),
    ],
)
def test_paired_differences_cover_and_beat_unpaired_ones(frames, units, rate, ratio):
    rng, found, unpaired = np.random.default_rng(1), [], []
    for _ in range(TRIALS):
        a, b = fading_frames(rng, frames, units, rate, (1, ratio))
        sums, squares = (int(a.sum()), int(b.sum())), (int(a @ a), int(b @ b))
        found.append(intervals.difference(sums, squares, int(a @ b), frames, units))
        unpaired.append(np.ptp(intervals.rate(sums[0], squares[0], frames, units)) * 2**0.5)
    assert coverage(found, rate * (1 - ratio)) >= LEAST
    assert np.median([np.ptp(estimate) for estimate in found]) < np.median(unpaired)


def test_equal_receivers_without_errors_still_have_an_interval():
    assert intervals.difference((0, 0), (0, 0), 0, 1000, 1) == pytest.approx(
        (0, -0.00368, 0.00368), abs=1e-5
    )


def synthetic_run(rng, frames, snrs, lead=0.2):
    """BLER = 10**-SNR, and a second receiver `lead` dB better, on shared frames."""
    needed = -np.log10(rng.random((frames, 1)))
    # A little luck of each receiver's own, with no effect on the mean.
    needed = needed + np.log10(rng.uniform(0.8, 1.2, (frames, 2))) - [0, lead]
    flags = np.zeros((frames, 2), bool)
    tallies = [
        Tally.of(mj.Outcome((needed > snr)[..., None].astype(int), flags, flags)) for snr in snrs
    ]
    labels = {"receivers": [{"receiver": "a"}, {"receiver": "b"}], "payload_bits": [1]}
    segments = [
        Segment(snr, 0, 0, (0, 1), 0, tally) for snr, tally in zip(snrs, tallies, strict=True)
    ]
    return mj.Results({}, labels, tuple(segments))


def test_snr_at_a_target_and_gain_cover():
    rng = np.random.default_rng(2)
    runs = [synthetic_run(rng, 1500, [0.3, 0.6, 0.9, 1.2, 1.5]) for _ in range(300)]
    crossings, gains = [run.snr_at(0.1) for run in runs], [run.gain(0.1, "b") for run in runs]
    assert np.mean(crossings, axis=0)[0] == pytest.approx(1, abs=0.01)
    assert np.mean(gains, axis=0)[0] == pytest.approx(0.2, abs=0.01)
    assert coverage(crossings, 1) >= LEAST
    assert coverage(gains, 0.2) >= LEAST
    assert np.ptp(np.mean(gains, axis=0)) < 0.25


@pytest.mark.parametrize(
    ("snrs", "message"), [([0.2, 0.4], "higher"), ([1.5, 2], "lower"), ([0.5, 9], "no errors at 9")]
)
def test_a_target_is_never_extrapolated(snrs, message):
    with pytest.raises(ValueError, match=message):
        synthetic_run(np.random.default_rng(3), 1000, snrs).snr_at(0.1)
