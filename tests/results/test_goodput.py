"""Goodput, and sweeps over MCSs."""

import csv

import numpy as np
import pytest

import ldpc
import mpmht_jax as mj
from mpmht_jax.results.crossing import NoCrossingError
from mpmht_jax.results.intervals import Estimate
from mpmht_jax.results.switching import Option, envelope, switching_snr


def ramp(peak, start, end):
    snrs = np.arange(start, end + 0.1, 0.5)
    values = peak * (snrs - start) / (end - start)
    curve = {
        x: Estimate(y, max(y - 0.1, 0), min(y + 0.1, peak))
        for x, y in zip(snrs, values, strict=True)
    }
    return Option(curve, peak)


def test_switching_snrs_are_where_straight_lines_meet():
    options = [ramp(1, 0, 2), ramp(4, 4, 8), ramp(2, 5, 9)]
    assert switching_snr(options, 1) == pytest.approx((5, 4.8, 5.1), abs=1e-3)
    with pytest.raises(NoCrossingError, match="lowest rate"):
        switching_snr(options, 0)
    with pytest.raises(NoCrossingError, match="never the best"):
        switching_snr(options, 2)
    unknown_below_2 = [ramp(1, 2, 3), ramp(4, 0, 4)]
    with pytest.raises(NoCrossingError, match="add lower SNRs"):
        switching_snr(unknown_below_2, 1)
    assert min(envelope(unknown_below_2)) == 2
    assert [envelope(options)[x].value for x in (1, 4.5, 6, 9)] == [0.5, 1, 2, 4]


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
