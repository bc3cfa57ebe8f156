"""Goodput, and sweeps over MCSs."""

import csv
from itertools import permutations

import numpy as np
import pytest
from scipy import optimize, special

import ldpc
import mpmht_jax as mj
from mpmht_jax.simulation.results.crossing import NoCrossingError
from mpmht_jax.simulation.results.intervals import Estimate, binomial
from mpmht_jax.simulation.results.switching import Option, envelope, switching_snr


def waterfall(peak, middle, snrs=range(-4, 16), slope=1, blocks=4000, rng=None):
    """Half of the blocks arrive at `middle` dB. Without `rng`, just as many as expected."""
    shares = special.ndtr(slope * (np.array(snrs) - middle))
    return measured(peak, snrs, shares, blocks, rng)


def measured(peak, snrs, shares, blocks=4000, rng=None):
    counts = rng.binomial(blocks, shares) if rng else np.round(blocks * shares)
    goodputs = (Estimate(*peak * np.array(binomial(count, blocks))) for count in counts)
    return Option(dict(zip(snrs, goodputs, strict=True)), peak)


def test_switching_snrs_are_where_the_goodputs_meet():
    options = [waterfall(1, 0), waterfall(4, 6), waterfall(2, 7)]
    found = switching_snr(options, 1)
    assert found.value == pytest.approx(6 + special.ndtri(1 / 4), abs=0.005)
    assert found.value - 0.1 < found.low < found.value < found.high < found.value + 0.1
    with pytest.raises(NoCrossingError, match="lowest rate"):
        switching_snr(options, 0)
    with pytest.raises(NoCrossingError, match="never the best"):
        switching_snr(options, 2)
    unknown_below_2 = [waterfall(1, 2, range(2, 6)), waterfall(4, 0)]
    with pytest.raises(NoCrossingError, match="add lower SNRs"):
        switching_snr(unknown_below_2, 1)
    assert min(envelope(unknown_below_2)) == 2
    assert [envelope(options)[x].value for x in (0, 4, 6, 15)] == [0.5, 1, 2, 4]


@pytest.mark.parametrize(("step", "slope"), [(0.25, 2.5), (1, 2.5), (2, 2.5), (3, 0.3)])
def test_switching_snrs_cover_on_any_grid(step, slope):
    rng, hits = np.random.default_rng(0), []
    truth = optimize.brentq(
        lambda x: 2 * special.ndtr(slope * (x - 3)) - special.ndtr(slope * x), 1, 4
    )
    for shift in rng.random(60):
        snrs = truth + step * (np.arange(-3, 3) + shift)
        options = [waterfall(*x, snrs, slope, rng=rng) for x in ((1, 0), (2, 3))]
        found = switching_snr(options, 1)
        hits.append(found.low <= truth <= found.high)
    assert np.mean(hits) >= 0.95


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_of_two_equal_rates_only_the_better_takes_over(order):
    lucky = waterfall(2, 5.5)
    unlucky = Option(waterfall(2, 5).curve | {12: Estimate(1.999, 1.996, 2)}, 2)
    options = [[waterfall(1, 0), unlucky, lucky][i] for i in order]
    assert switching_snr(options, order.index(1)).value == pytest.approx(5, abs=0.005)
    with pytest.raises(NoCrossingError, match="the same rate"):
        switching_snr(options, order.index(2))


def test_an_mcs_is_compared_with_the_stairs_of_higher_ones():
    snrs = np.arange(-4, 16, 0.25)
    stairs = measured(6, snrs, (special.ndtr(4 * (snrs - 3)) + special.ndtr(4 * (snrs - 12))) / 2)
    options = [waterfall(1, 0, snrs), waterfall(4, 6, snrs), stairs]
    assert switching_snr(options, 1).value == pytest.approx(6 + special.ndtri(3 / 4), abs=0.005)

    # It leads each of the higher rates somewhere, but never both.
    stair = measured(6, snrs, 0.41 * special.ndtr(4 * (snrs - 3)))
    options = [waterfall(1, 0, snrs), waterfall(2.5, 6, snrs), waterfall(4, 7, snrs), stair]
    with pytest.raises(NoCrossingError, match="never the best"):
        switching_snr(options, 1)


def test_goodput_on_a_slot_counts_each_users_delivered_bits_and_slots():
    slot = mj.Slot(prbs=1, scs=60)
    users = [slot.user(ldpc.mcs(1, index), 1) for index in (2, 9)]
    link = mj.SlotLink(slot, users=users, estimator=None, harq=2)
    outcome = mj.map_frames(link, mj.LMMSE(2), 2, 64)
    bits = outcome.delivered[:, 0].sum(0) * [user.code.k for user in users]
    each = bits / (outcome.slots[:, 0].sum(0) * 0.25e-3) / 1e6
    results = mj.simulate(link, mj.LMMSE(2), 2, min_errors=0, max_frames=64)
    found = results.curve(metric="goodput")[2]
    assert outcome.slots.max() == 2
    assert found.low < found.value == pytest.approx(each.sum()) == results.rows[0].goodput_mbps
    assert [row.goodput_mbps for row in results.user_rows] == pytest.approx(each)
    assert "Goodput (Mbit/s)" in mj.table(results, metric="goodput")


def build(entry):
    return mj.Link(entry.code(96), entry.bits_per_symbol, 1, 4), mj.LMMSE(entry.bits_per_symbol)


def test_a_sweep_over_mcs_finds_its_switching_snr_and_stores_its_rows(tmp_path):
    entries = [ldpc.mcs(1, 4), ldpc.mcs(1, 13)]
    swept = mj.sweep(build, entries, name="mcs", out=tmp_path)
    (label, found), *others = swept.switching_snr().items()
    assert (label, others) == ("16qam 490/1024", [])

    # On other frames, each MCS is the better one on its side.
    def goodputs(snr_db):
        runs = [
            mj.simulate(*build(x), snr_db, min_errors=0, max_frames=2048, seed=1) for x in entries
        ]
        return [run.rows[0].goodput for run in runs]

    assert np.argmax(goodputs(found.low - 0.2)) == 0
    assert np.argmax(goodputs(found.high + 0.2)) == 1
    assert swept.rows == mj.load_sweep(tmp_path).rows == mj.sweep(build, entries).rows
    with (tmp_path / "sweep.csv").open() as file:
        lines = list(csv.DictReader(file))
    assert [(x["value"], int(x["frames"])) for x in lines] == [
        (x.value, x.frames) for x in swept.rows
    ]
    assert float(lines[-1]["switching_snr_db"]) == pytest.approx(found.value)
    legend = [text.get_text() for text in mj.plot(swept, metric="goodput").legends[0].get_texts()]
    assert legend == ["MCS qpsk 308/1024", "MCS 16qam 490/1024", "best at each SNR"]
    assert "16-QAM 5G LDPC (96, 46): LMMSE" in mj.table(list(swept.runs.values()))
