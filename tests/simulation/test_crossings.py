"""SNRs at a target and gains, on coarse and fine grids, against curves in closed form."""

from contextlib import suppress

import numpy as np
import pytest
from scipy import optimize, special

import mpmht_jax as mj
from mpmht_jax.simulation.results.crossing import NoCrossingError, crossing
from mpmht_jax.simulation.results.intervals import binomial
from mpmht_jax.simulation.results.tally import Segment, Tally


def waterfall(snr_db):
    return special.ndtr(-2.5 * snr_db)


def fading(snr_db):
    return special.gammainc(2, 10 ** (-snr_db / 10))


def floor(snr_db):
    return 0.04 + 0.96 * waterfall(snr_db)


def stairs(snr_db):
    """What is lost of the throughput with up to four transmissions."""
    *again, last = (special.ndtr(-4 * (snr_db + 10 * np.log10(n))) for n in (1, 2, 3, 4))
    return 1 - (1 - last) / (1 + sum(again))


def true_crossing(shape, target):
    return optimize.brentq(lambda snr_db: shape(snr_db) - target, -20, 40)


def grid(rng, around, step, points):
    steps = step * rng.uniform(0.5, 1.5, points)
    snrs = np.cumsum(steps)
    return snrs - snrs[points // 2] + rng.random() * steps[points // 2] + around


def counted(rng, shape, snrs, frames):
    return {snr: binomial(rng.binomial(frames, shape(snr)), frames) for snr in snrs}


@pytest.mark.parametrize("points", [2, 3, 6])
@pytest.mark.parametrize(
    ("shape", "target"), [(waterfall, 0.1), (fading, 0.01), (floor, 0.1), (stairs, 0.3)]
)
def test_a_crossing_covers_on_any_grid(shape, target, points):
    rng, truth = np.random.default_rng(0), true_crossing(shape, target)
    for step in (0.25, 0.5, 1, 3):
        hits = []
        for _ in range(50):
            curve = counted(rng, shape, grid(rng, truth, step, points), round(1000 / target))
            with suppress(NoCrossingError):
                found = crossing(curve, target)
                hits.append(found.low <= truth <= found.high)
        assert np.mean(hits) >= 0.9  # 95%, less 1.6 standard errors


@pytest.mark.parametrize(("shape", "step"), [(waterfall, 0.25), (fading, 1)])
def test_a_fine_grid_costs_little_width(shape, step):
    rng, truth, widths = np.random.default_rng(1), true_crossing(shape, 0.1), []
    slope = (shape(truth - 1e-4) - shape(truth + 1e-4)) / 2e-4
    for _ in range(50):
        found = crossing(counted(rng, shape, grid(rng, truth, step, 6), 3000), 0.1)
        widths.append(found.high - found.low)
    assert np.median(widths) < 1.2 * np.ptp(binomial(300, 3000)) / slope


def test_a_waterfall_is_met_between_two_distant_points():
    curve = {snr: binomial(10**6 * waterfall(snr), 10**6) for snr in (-0.1, 0.9)}
    assert crossing(curve, 0.1).value == pytest.approx(true_crossing(waterfall, 0.1), abs=1e-3)


def paired_run(rng, shapes, snrs):
    luck, flags = rng.random((4000, 1)), np.zeros((4000, 2), bool)
    errors = {snr: (luck < [shape(snr) for shape in shapes])[..., None] for snr in snrs}
    tallies = {snr: Tally.of(mj.Outcome(x.astype(int), flags, flags)) for snr, x in errors.items()}
    labels = {"receivers": [{"receiver": "a"}, {"receiver": "b"}], "payload_bits": [1]}
    return mj.Results({}, labels, tuple(Segment(x, 0, 0, (0, 1), 0, tallies[x]) for x in snrs))


@pytest.mark.parametrize("points", [2, 5])
@pytest.mark.parametrize(
    ("baseline", "shape", "target"),
    [
        (waterfall, waterfall, 0.1),
        (floor, floor, 0.1),
        (floor, waterfall, 0.1),
        (stairs, stairs, 0.4),
    ],
)
def test_a_gain_covers_on_any_grid(baseline, shape, target, points):
    rng, shapes, hits = np.random.default_rng(2), (baseline, lambda x: shape(x + 0.15)), []
    first, second = (true_crossing(x, target) for x in shapes)
    for step in rng.uniform(0.3, 2.5, 60):
        with suppress(NoCrossingError):
            found = paired_run(rng, shapes, grid(rng, first, step, points)).gain(target, "b")
            hits.append(found.low <= first - second <= found.high)
    assert len(hits) > 20
    assert np.mean(hits) >= 0.93


def test_receivers_that_agree_on_a_slope_have_no_gain_however_long_its_last_step():
    run = paired_run(np.random.default_rng(4), (fading, fading), (-1.0, 2.0, 5.0))
    assert -0.1 < run.gain(0.1, "b").low < 0 < run.gain(0.1, "b").high < 0.1


def test_a_long_step_leaves_a_gain_its_sign_if_both_ends_agree():
    rng = np.random.default_rng(3)
    run = paired_run(rng, (fading, lambda x: fading(x + 0.5)), (1.0, 5.0))
    assert 0 < run.gain(0.1, "b").low < 0.5 < run.gain(0.1, "b").high
    assert run.gain(0.1, "a", "b").high == -run.gain(0.1, "b").low
    assert paired_run(rng, (fading, lambda x: fading(2 * x - 2)), (1.0, 5.0)).gain(0.1, "b").low < 0


@pytest.mark.slow
def test_the_search_halves_its_steps_where_a_curve_is_steep(tmp_path):
    link = mj.Link(mj.Uncoded(2000), 2, streams=1, channel=mj.AWGN())
    options = {"target": 1e-3, "min_errors": 0, "max_frames": 2048, "out": tmp_path}
    results = mj.simulate(link, mj.ZF(2), **options)
    found = results.snr_at(1e-3, metric="ber")
    assert found.low < 20 * np.log10(-special.ndtri(1e-3)) < found.high < found.low + 0.12
    assert mj.simulate(link, mj.ZF(2), **options).rows == results.rows
