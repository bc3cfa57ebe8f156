"""The SNR and Eb/N0 mean the same on every link, and float32 gives what float64 does."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import special

import ldpc
import mpmht_jax as mj

RANDOM = np.random.default_rng(0)
# Path loss that differs between samples, and on average between the two streams.
LOSS = 10 ** (RANDOM.normal(0, 3, (400, 1, 1, 2)) / 20) * [1, 0.4]
H = (RANDOM.normal(size=(400, 8, 3, 2, 2)) @ [1, 1j]) * LOSS
CHANNELS = {
    "rayleigh": mj.Rayleigh(),
    "kronecker": mj.Kronecker(rx=0.9, tx=0.5),
    "rician": mj.Rician(3),
    "keyhole": mj.Keyhole(0.5),
    "tdl": mj.TDL("D", correlation="high"),
    "svd": mj.Precoded(antennas=3, error=0.1),
    "codebook": mj.Precoded("codebook", bits=2),
    **{x: mj.Recorded(H, axes="nfrt", normalize=x) for x in ("mean", "each", "stream")},
    "unordered": mj.Recorded(H, axes="nnrt", normalize="each"),
}
CSI = mj.ImperfectCSI(error=0.02, pilots=2, correlation=0.9)
KEYS = mj.frame_keys(0, 8192)


def link_over(channel, power_db=-10, **more):
    users = [mj.User(mj.Uncoded(16), 2, power_db=power_db), mj.User(mj.Uncoded(16), 2)]
    return mj.Link(users=users, rx=3, channel=channel, **more)


@settings(max_examples=8)
@given(
    st.sampled_from(sorted(CHANNELS)),
    st.floats(-20, 20),
    st.sampled_from([None, CSI]),
    st.sampled_from([None, mj.Interference(3, irc=False)]),
)
@example("svd", -10, None, None)
@example("mean", -10, CSI, None)
@example("unordered", 10, CSI, mj.Interference(3, irc=False))
@pytest.mark.slow
def test_the_measured_snr_is_the_one_asked_for(channel, power_db, csi, interference):
    link = link_over(CHANNELS[channel], power_db, csi=csi, interference=interference)
    frame = mj.transmit(KEYS, link, 10.0)
    disturbance = 1 + 10**0.3 * bool(interference)
    snr = np.mean(np.abs(frame.y) ** 2) / link.noise(10.0) - disturbance
    assert 10 * np.log10(snr) == pytest.approx(10, abs=0.15)


@settings(max_examples=3)
@given(st.floats(-150, 100), st.sampled_from([None, mj.Interference(20, samples=8)]))
@pytest.mark.slow
def test_a_common_gain_changes_nothing(gain_db, interference):
    def errors(gain_db):
        channel = mj.Recorded(H * 10 ** (gain_db / 20), axes="nfrt", normalize="none")
        link = link_over(channel, csi=CSI, interference=interference)
        return np.asarray(mj.run_frame(KEYS[:256], link, mj.LMMSE(2), 15 - gain_db).bit_errors)

    assert (errors(gain_db) != errors(0)).mean() < 0.01 < errors(0).mean()


@pytest.mark.parametrize("channel", ["mean", "each"])
def test_weak_and_strong_samples_age_alike(channel):
    aged = link_over(CHANNELS[channel], csi=mj.ImperfectCSI(correlation=0.9))
    true, seen = (mj.transmit(KEYS, x, 60.0).h for x in (link_over(CHANNELS[channel]), aged))
    power, missed = (np.mean(np.abs(x) ** 2, (1, 2, 3)) for x in (true, true - seen))
    for stream in range(2):
        for half in np.split(np.argsort(power[:, stream]), 2):
            assert missed[half, stream].mean() / power[half, stream].mean() == pytest.approx(
                0.19, 0.05
            )


def test_csi_takes_an_own_channel_at_its_measured_power():
    def own(key, shape):
        return mj.Rayleigh()(key, shape) * np.complex64([[[0.01, 1]]])

    csi = mj.ImperfectCSI(error=0.02, correlation=0.9)
    found, usual = (
        mj.transmit(KEYS[:64], link_over(x, csi=csi), 9).h for x in (own, mj.Rayleigh())
    )
    np.testing.assert_allclose(100 * found[..., 0], usual[..., 0], atol=3e-3)
    np.testing.assert_allclose(found[..., 1], usual[..., 1], atol=1e-6)


def test_parallel_awgn_streams_have_the_textbook_ber(tmp_path):
    link = mj.Link(mj.Uncoded(256), 2, streams=4, channel=mj.AWGN())
    (row,) = mj.simulate(link, mj.ZF(2), 3, max_frames=256, out=tmp_path).rows
    assert row.ber_low < special.erfc(10 ** (row.ebn0_db / 20)) / 2 < row.ber_high

    record = json.loads((tmp_path / "run.json").read_text())
    record["format_version"] = 1
    record["labels"]["ebn0_offset_db"] = -10 * np.log10(8)  # as release 0.1 stored it
    (tmp_path / "run.json").write_text(json.dumps(record))
    mj.merge_runs([tmp_path], tmp_path / "sum")
    assert mj.load_run(tmp_path / "sum").rows[0].ebn0_db == pytest.approx(row.ebn0_db)


def test_a_code_keeps_its_own_bit_order():
    code = ldpc.nr_code(64, 128, bits_per_symbol=4)
    link = mj.Link(code, 4, streams=2)
    frame = mj.transmit(KEYS[0], link, 30)
    np.testing.assert_array_equal(frame.bits.ravel(), ldpc.encode(code, frame.payloads[0]))
    assert mj.simulate(link, mj.LMMSE(4), 30, max_frames=32).rows[0].bler == 0


@pytest.mark.parametrize("samples", [0, 8])
@pytest.mark.slow
def test_rejection_at_the_highest_inr_has_the_sinr_of_float64(samples):
    link = mj.Link(mj.Uncoded(16), 2, rx=32, interference=mj.Interference(60, 2, samples))
    single = mj.transmit(KEYS[:8], link, 0.0)
    with jax.enable_x64():
        double = mj.transmit(KEYS[:8], link, 0.0)
    np.testing.assert_allclose(single.h, double.h, atol=2e-3)
    np.testing.assert_allclose(single.y, double.y, atol=2e-2)
    if not samples:  # two of the 32 dimensions are lost
        assert np.mean(np.abs(single.h) ** 2) == pytest.approx(30 / 32, rel=0.06)


@pytest.mark.parametrize("channel", [mj.TDL("D"), mj.IllConditioned(5), CHANNELS["mean"]], ids=str)
@pytest.mark.slow
def test_frames_do_not_depend_on_how_jax_draws(channel):
    link = link_over(channel)
    usual = mj.transmit(KEYS[:4], link, 5.0).y
    with jax.threefry_partitionable(False), jax.default_prng_impl("rbg"):
        np.testing.assert_array_equal(mj.transmit(KEYS[:4], link, 5.0).y, usual)


def test_nor_do_those_of_an_own_channel():
    link = dataclasses.replace(
        link_over(mj.AWGN()), channel=lambda key, shape: jax.random.normal(key, shape)
    )
    usual = mj.map_frames(link, mj.ZF(2), 5, 32).bit_errors
    with jax.threefry_partitionable(False):
        np.testing.assert_array_equal(mj.map_frames(link, mj.ZF(2), 5, 32).bit_errors, usual)


@pytest.mark.slow
def test_a_point_beyond_single_precision_is_counted_in_double():
    users = [mj.User(mj.Uncoded(16), 2, power_db=power) for power in (70, -70)]
    link = mj.Link(users=users, rx=4)
    assert not mj.map_frames(link, mj.LMMSE(2), 165, 64).bit_errors.any()
    assert not mj.run_frame(KEYS[:64], link, mj.LMMSE(2), 165).block_errors.any()
