"""Intervals of the throughput, on drawn outcomes whose true value is known."""

import numpy as np
import pytest

from mpmht_jax.simulation.results.outcome import SlotOutcome
from mpmht_jax.simulation.results.results import Results
from mpmht_jax.simulation.results.tally import Segment, Tally


def run(needed, most=4):
    """`needed[snr][frames, receivers, users]` is the transmission at which a block would pass."""
    segments = []
    for snr, x in needed.items():
        flags = np.zeros(x.shape[:2], bool)
        outcome = SlotOutcome(x > 1, flags, flags, np.minimum(x, most), x <= most, x < 0)
        segments.append(Segment(snr, 0, 0, (0, 1), 0.0, Tally.of(outcome)))
    receivers = [{"receiver": name, "detector": "", "scaling": "", "passes": 1} for name in "ab"]
    labels = {"payload_bits": [8] * x.shape[2], "vectors": 1, "ebn0_offset_db": 0, "link": ""}
    config = {"link": {"slot": {"scs": 15}}}
    return Results(
        config, labels | {"receivers": receivers, "transmissions": most}, tuple(segments)
    )


def faded(random, frames, users, snr_db):
    """Chase combining over a gain that a frame's users and slots share. `b` is 1 dB better."""
    gain = random.exponential(size=(frames, 1, 1)) * random.uniform(0.5, 1.5, (frames, 2, users))
    return np.ceil(1 / (gain * 10 ** (np.array([[snr_db], [snr_db + 1]]) / 10))).astype(int)


@pytest.mark.parametrize(("users", "snr_db"), [(1, 4), (1, 20), (4, 4), (8, 14)])
def test_intervals_cover_the_truth_and_are_not_needlessly_wide(users, snr_db):
    random = np.random.default_rng(users)
    many = faded(random, 400_000, users, snr_db)
    truth = ((many <= 4).sum(0) / np.minimum(many, 4).sum(0)).mean(1)
    wanted, found = [truth[0], truth[0], (many[:, 0] > 4).mean(), truth[1] - truth[0]], []
    for _ in range(200):
        results = run({0: faded(random, 256, users, snr_db)})
        user = results.user_rows[0]
        found.append(
            [
                results.curve(0, "throughput")[0],
                (user.throughput, user.throughput_low, user.throughput_high),
                results.curve(0, "residual_bler")[0],
                results.difference(0, 1, 0, "throughput"),
            ]
        )
    value, low, high = np.array(found, float).T
    assert (((wanted >= low.T) & (wanted <= high.T)).mean(0) >= 0.93).all()
    if snr_db < 10:
        assert (high - low)[0].mean() < 1.3 * 3.92 * value[0].std()


def test_the_gain_at_a_throughput():
    results = run({snr: faded(np.random.default_rng(0), 4000, 1, snr) for snr in range(12)})
    gain = results.gain(0.7, "b", "a", "throughput")
    assert 0 < gain.low < 1 < gain.high < 2
    assert gain.value == pytest.approx(1, abs=0.1)
    with pytest.raises(ValueError, match=r"does not rise through 0.99; add higher"):
        results.snr_at(0.99, metric="throughput")


def test_each_user_weighs_the_same_however_often_it_retransmits():
    (row, _) = run({0: np.tile([1, 9], (256, 2, 1))}).rows
    assert row.throughput_low < row.throughput == 0.5 == row.residual_bler < row.throughput_high


@pytest.mark.parametrize("products", [True, False], ids=["now", "release-0.2"])
def test_intervals_cover_the_mean_of_unlike_users(products):
    random = np.random.default_rng(0)

    def drawn(frames):
        return np.concatenate([faded(random, frames, 2, snr_db) for snr_db in (12, -2)], axis=2)

    def estimates():
        results = run({0: drawn(256)})
        if not products:
            object.__setattr__(results.segments[0].tally, "user_products", None)
        return results.curve(0, "throughput")[0], results.difference(0, 1, 0, "throughput")

    many = drawn(200_000)
    truth = ((many <= 4).sum(0) / np.minimum(many, 4).sum(0)).mean(1)
    wanted = np.array([[truth[0]], [truth[1] - truth[0]]])
    value, low, high = np.array([estimates() for _ in range(200)], float).T
    assert (((wanted >= low) & (wanted <= high)).mean(1) >= 0.93).all()
    assert (high - low)[0].mean() < (1.3 if products else 2) * 3.92 * value[0].std()
