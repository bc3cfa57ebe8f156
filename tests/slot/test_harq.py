import csv
import dataclasses
import json

import jax
import numpy as np
import pytest

import ldpc
import mpmht_jax as mj

SLOT = mj.Slot(1, gap=1)
MCS = ldpc.mcs(1, 9)
FLAGS = ["bler", "--slot", "prbs=1", "--mcs", "1:9", "--detector", "lmmse", "--quiet"]


@dataclasses.dataclass(frozen=True)
class Blackout:
    """Each user is heard on an antenna of its own, but only in the slots that it lists."""

    heard: tuple

    def response(self, key, grid):
        slot = grid.symbols // 14
        gains = jax.numpy.stack([jax.numpy.isin(slot, np.array(x)) for x in self.heard], -1)
        h = gains[:, None, None] * np.eye(len(self.heard))
        return jax.numpy.broadcast_to(h, (len(slot), grid.subcarriers, *h.shape[2:]))


@pytest.mark.parametrize(
    "receiver",
    [mj.LMMSE(2), mj.Receiver(mj.MMSEPIC(2), passes=2, decoder=mj.Decoder(6), keep_messages=True)],
)
@pytest.mark.slow
def test_each_user_sends_until_its_own_crc_holds(receiver):
    users = [SLOT.user(ldpc.mcs(1, 2))] * 3  # at this rate, any version decodes on its own
    channel = Blackout(((0,), (2,), (9,)))
    link = mj.SlotLink(SLOT, users=users, channel=channel, estimator=None, harq=4)
    out = mj.run_frame(mj.frame_keys(0, 5), link, receiver, 25)
    assert (out.slots == np.array([1, 3, 4])).all()
    assert (out.delivered == np.array([True, True, False])).all()
    assert (out.block_errors == np.array([False, True, True])).all()
    assert not out.undetected.any()


def test_retransmissions_add_their_information():
    """Each version alone is far below capacity, and two together are above it."""
    link = mj.SlotLink(mj.Slot(4), MCS, channel=mj.AWGN(), estimator=None, harq=4)
    out = mj.map_frames(link, mj.LMMSE(2), 0.5, 32)
    assert (out.slots == 2).all()
    assert out.delivered.all()


@pytest.mark.slow
def test_a_wrong_block_whose_crc_holds_is_undetected_and_not_sent_again():
    def careless(code, llr):
        out = ldpc.decode(code, llr)
        return dataclasses.replace(out, crc_ok=out.crc_ok | True)

    link = mj.SlotLink(SLOT, MCS, estimator=None, harq=2)
    run = mj.simulate(link, mj.Receiver(mj.LMMSE(2), decoder=careless), 3, max_frames=32)
    (row,) = run.rows
    assert 0 < row.block_errors == row.undetected_errors == 32 * row.residual_bler
    assert row.slots == 32
    assert f"{row.block_errors} wrong blocks passed their CRC" in repr(run)


@pytest.mark.slow
def test_a_slot_is_differentiable_in_its_doppler_and_its_estimator():
    keys = mj.frame_keys(0, 2)

    @jax.jit
    def loss(x):
        link = mj.SlotLink(
            SLOT, MCS, channel=mj.TDL("C300", doppler=300 * x), estimator=mj.Wiener(2e-7 * x)
        )
        return mj.link_loss(keys, link, mj.LMMSE(2), 6, "cross-entropy").mean()

    with jax.enable_x64(True):
        wanted = (loss(1 + 1e-6) - loss(1 - 1e-6)) / 2e-6
        assert float(jax.grad(loss)(1.0)) == pytest.approx(float(wanted), rel=1e-4)


@pytest.mark.slow
def test_a_run_finds_the_snr_of_a_throughput_resumes_and_plots(mpmht, tmp_path):
    flags = [*FLAGS, "--streams", 1, "--harq", 4, "--estimator", "ls", "--target-throughput", 0.7]
    mpmht(*flags, "--max-frames", 64, "--out", "a")
    text = mpmht(*flags, "--max-frames", 128, "--out", "a")
    run = mj.load_run("a")
    link = mj.SlotLink(mj.Slot(1), MCS, harq=4, estimator=mj.LeastSquares())
    line = next(csv.DictReader((tmp_path / "a" / "results.csv").read_text().splitlines()))
    out = mj.map_frames(link, mj.LMMSE(2), float(line["snr_db"]), 128)
    assert float(line["throughput"]) == pytest.approx(out.delivered.sum() / out.slots.sum())
    assert float(line["residual_bler"]) == pytest.approx(1 - out.delivered.mean())
    assert float(line["bler"]) == pytest.approx(out.block_errors.mean())
    cost = mj.LMMSE(2).cost(link.rx, 1, False)
    assert float(line["operations"]) == cost.channel + cost.vector
    assert 1 <= float(line["iterations"]) <= 12 < 12 * out.slots.mean()
    snr, curve = run.snr_at(0.7, metric="throughput").value, run.curve(metric="throughput")
    assert f"{snr:.2f} [" in text
    assert np.interp(snr, list(curve), [x.value for x in curve.values()]) == pytest.approx(
        0.7, abs=0.005
    )
    assert mj.plot(run, metric="throughput").axes[0].get_yscale() == "linear"
    fewer = [2 if word == 4 else word for word in flags]
    assert "harq is 4 there and 2 here" in mpmht(*fewer, "--out", "a", fails=True)

    record = json.loads((tmp_path / "a" / "run.json").read_text())
    del record["segments"][0]["deliveries"]
    (tmp_path / "a" / "run.json").write_text(json.dumps(record))
    assert "deliveries" in mpmht("plot", "a", fails=True)


def test_presets_are_the_reference_channels():
    link = mj.Link.preset("g-fr1-a7-3")
    assert link == mj.SlotLink(
        mj.Slot(24, 30), ldpc.mcs(1, 12), 4, channel=mj.TDL("C300", doppler=100), harq=4
    )
    assert (link.users[0].code.k, link.users[0].code.n) == (23568, 55296)
    assert mj.Link.preset("G-FR1-A5-14", rx=8).users[0].code.k == 131176
    assert dataclasses.replace(link, mcs=ldpc.mcs(1, 2)).users[0].code.k == 5256


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--slot prbs=271:scs=15", "from 1 to 270 at 15 kHz (TS 38.104"),
        ("--slot scs=30000", "scs (in kilohertz) 30000"),
        ("--slot symbols=3", "symbols=3 is not allowed; use a whole number from 4 to 14"),
        ("--slot additional=3:dmrs-position=3", "6.4.1.1.3"),
        ("--slot ports=0-4", "dmrs_length=2 for ports 4 to 7"),
        ("--slot ports=1-1", "a port of its own"),
        ("--slot ports=0-1-2", "does not fit 2 streams"),
        ("--slot prbs=2 --streams 8", "layers=8"),
        ("--slot prbs=2 --mcs 4:23", "1024-QAM, which an uplink does not have"),
        ("--slot prbs=2 --mcs 1:29", "Table 5.1.3.1-1"),
        ("--slot prbs=2 --csi error=0.1", "use --estimator"),
        ("--slot prbs=2 --link 4x4-16qam", "has no slot"),
        ("--slot prbs=2 --channel tdl:C300:delay-spread=3e-7", "delays are fixed"),
        ("--slot prbs=2 --channel tdl:A:spacing=60e3", "the slot's scs"),
        ("--slot prbs=2 --estimator mmse", "known, ls, wiener"),
        ("--mcs 1:16:27648", "--slot"),
        ("--harq 4", "needs a slot"),
        ("--channel tdl:C:doppler=50", "add --slot"),
        ("--target-throughput 0.7", "needs transport blocks"),
    ],
)
def test_errors_name_the_rule(mpmht, flags, message):
    assert message in mpmht("bler", *flags.split(), "--snr", 3, fails=True)
