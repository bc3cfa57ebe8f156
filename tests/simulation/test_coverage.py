"""Intervals of whole runs, on made-up frames whose true rates are known."""

import dataclasses
import json
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import arrays
from scipy import special

import mpmht_jax as mj
from mpmht_jax.receiver.effort import Effort
from mpmht_jax.simulation.counting import Counter, StopRules
from mpmht_jax.simulation.results import intervals
from mpmht_jax.simulation.results.crossing import NoCrossingError
from mpmht_jax.simulation.results.migration import _fewest_failed
from mpmht_jax.simulation.results.tally import Segment, Tally
from mpmht_jax.simulation.sketches import OUTCOMES

LEAST = 0.93  # 95%, less 1.6 standard errors of 300 trials


def coverage(estimates, truth):
    return np.mean([low <= truth <= high for _, low, high in estimates])


def outcome(errors):
    flags = np.zeros(errors.shape[:2], bool)
    return mj.Outcome(errors.astype(int), flags, flags)


def results(segments=(), users=1):
    receivers = [{"receiver": name, "detector": "", "scaling": "", "passes": 1} for name in "ab"]
    labels = {"receivers": receivers, "payload_bits": [1000] * users, "metric": "bler"}
    labels |= {"vectors": 1, "ebn0_offset_db": 0}
    return mj.Results({"seed": 0, "first_frame": 0}, labels, tuple(segments))


def needed_snrs(rng, frames, lead):
    """`[frames, 2, 1]`. BLER = 10**-SNR, and b is `lead` dB better: it rescues a few frames."""
    a = -np.log10(rng.random(frames))
    return np.stack([a, np.where(rng.random(frames) < 10**-lead, a, 0)], 1)[..., None]


def segment(needed, snr, active=(0, 1), seed=0):
    errors = (needed > snr) * np.isin([0, 1], active)[:, None]
    return Segment(snr, seed, 0, active, 0, Tally.of(outcome(errors)))


def same_frames(rng, lead):
    needed = needed_snrs(rng, 500, lead)
    return [segment(needed, snr) for snr in (0.5, 1.3)]


def one_has_more_frames(rng, lead):
    needed = needed_snrs(rng, 5000, lead)
    return [segment(needed, 0.5), segment(needed[:700], 1.3), segment(needed, 1.3, (1,))]


def never_together(rng, lead):
    parts = [(needed_snrs(rng, 600, lead), i) for i in (0, 1)]
    return [segment(needed, snr, (i,), i) for needed, i in parts for snr in (0.5, 1.3)]


def a_seed_for_each_close_snr(rng, lead):
    snrs = np.arange(0.7, 1.4, 0.06)
    return [segment(needed_snrs(rng, 400, lead), snr, seed=i) for i, snr in enumerate(snrs)]


@pytest.mark.parametrize(
    ("design", "lead", "widest"),
    [
        (same_frames, 0, 0.1),
        (same_frames, 0.005, 0.1),
        (one_has_more_frames, 0.01, 0.25),
        (never_together, 0.1, 0.7),
        (a_seed_for_each_close_snr, 0.1, 0.7),
    ],
)
@pytest.mark.slow
def test_gains_and_crossings_cover(design, lead, widest):
    rng, gains, crossings = np.random.default_rng(0), [], []
    for _ in range(300):
        run = results(design(rng, lead))
        with suppress(NoCrossingError):
            gains.append(run.gain(0.1, "b"))
            crossings.append(run.snr_at(0.1, "b"))
    assert len(gains) > 290
    assert coverage(gains, lead) >= LEAST
    assert coverage(crossings, 1 - lead) >= LEAST
    assert 0 < np.median([gain.high - gain.low for gain in gains]) < widest


def test_a_gain_stays_closed_at_the_edge_of_the_points():
    needed = needed_snrs(np.random.default_rng(1), 2000, 0.01)
    run = results([segment(needed, snr) for snr in (0.6, 1.02)])
    assert run.snr_at(0.1).high == np.inf
    gain = run.gain(0.1, "b")
    assert -0.05 < gain.low < 0.01 < gain.high < 0.05
    assert run.gain(0.1, "a") == (0, 0, 0)


def rare_outages(rng, count):
    return np.where(rng.random(count) < 0.03, 16, 1)


def error_floor(rng, count):
    """Most wrong blocks have two wrong bits, and a few are lost whole."""
    return np.where(rng.random(count) < 0.1, 400, 2)


def deep_fades(rng, count):
    """Wrong bits among 1,000 of BPSK at high SNR, with a diversity of two."""
    return rng.binomial(1000, special.ndtr(-np.sqrt(18 * rng.random(count) ** 0.5)))


@pytest.mark.parametrize(
    ("bursts", "units", "expected"),
    [
        (rare_outages, 16, 30),
        (error_floor, 1000, 10),
        (deep_fades, 1000, 60),
        (deep_fades, 1000, 150),
    ],
)
def test_rates_and_differences_allow_for_rare_large_bursts(bursts, units, expected):
    rng, frames, rates, gaps = np.random.default_rng(2), 10**5, [], []
    truth = bursts(rng, 10**6).mean() * expected / (frames * units)
    for count in rng.poisson(expected, 1000):
        a = bursts(rng, count)
        b = a * (rng.random(count) > 0.2)
        sums, squares = (int(a.sum()), int(b.sum())), (int(a @ a), int(b @ b))
        rates.append(intervals.rate(sums[0], squares[0], frames, units))
        gaps.append(intervals.difference(sums, squares, int(a @ b), frames, units))
    assert coverage(rates, truth) >= 0.94
    assert coverage(gaps, 0.2 * truth) >= 0.94


def sweep(rng, users, min_errors, stored=()):
    """All users fail together: in 1 frame of 100 for a, and in 4 of 5 of those for b."""

    def batches(*_, **__):
        while True:
            failed = rng.random((2048, 1)) < [0.01, 0.008]
            sketches = {OUTCOMES.format(i): 1.0 * x for i, x in enumerate(failed.T)}
            yield outcome(np.repeat(failed[..., None], users, -1)), uncounted, sketches

    uncounted = Effort(np.full((2048, 2, 2, 2), np.nan), np.full((2048, 2, 1), np.nan))
    link = SimpleNamespace(users=[None] * users)
    engine = SimpleNamespace(link=link, compile=lambda: None, sketched_batches=batches)
    rules = StopRules(min_errors, 10**6, None, None)
    return Counter(engine, results(stored, users), rules, lambda _: None, False).run([0.0], "bler")


def test_stopping_on_errors_keeps_the_stated_bias_and_coverage():
    rng = np.random.default_rng(3)
    runs = [sweep(rng, 8, 16) for _ in range(300)]
    rates = [run.curve("b")[0] for run in runs]
    assert min(run.user_rows[-1].block_errors for run in runs) >= 16
    assert np.mean(rates, 0)[0] / 0.008 == pytest.approx(1, abs=0.1)  # 1/16, and chance
    assert coverage(rates, 0.008) >= LEAST
    assert coverage([run.curve("b", "ber")[0] for run in runs], 0.008 / 1000) >= LEAST
    assert coverage([run.difference(0, "b") for run in runs], -0.002) >= LEAST
    rows = [run.user_rows[0] for run in runs]
    assert coverage([(row.bler, row.bler_low, row.bler_high) for row in rows], 0.01) >= LEAST


def as_version_1(new):
    entry = json.loads(json.dumps(new.to_json()))
    entry["failed_frames"] = _fewest_failed(entry)
    return Segment.from_json(entry, results(users=new.tally.block_errors.shape[1]).labels)


@given(arrays(bool, (12, 2, 3)))
def test_version_1_never_overstates_its_failed_frames(errors):
    new = Segment(0, 0, 0, (0, 1), 0, Tally.of(outcome(errors)))
    assert new.tally.failed_frames.tolist() == errors.any(-1).sum(0).tolist()
    bound = as_version_1(new).tally.failed_frames
    assert (errors.sum(0).max(-1) <= bound).all()
    assert (bound <= errors.any(-1).sum(0)).all()
    one_user = dataclasses.replace(new, tally=Tally.of(outcome(errors[..., :1])))
    assert as_version_1(one_user).tally.failed_frames.tolist() == errors[..., 0].sum(0).tolist()
