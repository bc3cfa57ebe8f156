"""Channels over time and frequency against their closed forms."""

import csv
from importlib import resources

import jax
import numpy as np
import pytest
from scipy.special import j0

import ldpc
import mpmht_jax as mj
from mpmht_jax.channels.grid import Grid
from mpmht_jax.core.catalogues import parse_channel

SYMBOL = 1e-3 / 28  # at 30 kHz
SYMBOLS = np.array([0, 13, 40, 112, 349])


def responses(channel, grid, frames=3000):
    return np.asarray(
        jax.jit(jax.vmap(lambda key: channel.response(key, grid)))(mj.frame_keys(0, frames))
    )


def table(file, model):
    text = (resources.files("mpmht_jax.channels") / "tables" / file).read_text()
    return [row for row in csv.DictReader(text.splitlines()) if row["model"] == model]


@pytest.mark.parametrize(
    ("profile", "rms"), [("A30", 30), ("B100", 100), ("C300", 300), ("E", 100)]
)
def test_the_delay_spread_is_that_of_the_name(profile, rms):
    delays, powers = map(np.asarray, mj.TDL(profile).spread()[:2])
    assert np.sqrt(powers @ delays**2 - (powers @ delays) ** 2) == pytest.approx(
        rms * 1e-9, rel=0.01
    )


def test_a_tdl_has_the_correlations_of_its_profile_its_doppler_and_its_antennas():
    channel = mj.TDL("C300", doppler=400, correlation="medium")
    h = responses(channel, Grid(SYMBOLS, 350, 24, 30e3, 2, (2, 1)))
    rows = table("ts38104_tdl.csv", "TDLC300")
    powers = np.array([10 ** (float(row["power_db"]) / 10) for row in rows])
    turns = np.outer(30e3 * np.arange(24), [1e-9 * float(row["delay_ns"]) for row in rows])
    wanted = np.outer(j0(2 * np.pi * 400 * SYMBOLS * SYMBOL), np.exp(-2j * np.pi * turns) @ powers)
    found = (h * h[:, :1, :1].conj()).mean((0, 3, 4))
    np.testing.assert_allclose(found, wanted / powers.sum(), atol=0.035)
    entries = h.reshape(-1, 6)
    antennas = np.kron([[1, 0.9], [0.9, 1]], [[1, 0.3, 0], [0.3, 1, 0], [0, 0, 1]])
    np.testing.assert_allclose(entries.T @ entries.conj() / len(entries), antennas, atol=0.03)
    assert (abs(h) ** 4).mean() == pytest.approx(2, rel=0.04)  # Rayleigh


def test_the_direct_path_turns_at_seven_tenths_of_the_doppler_shift():
    h = responses(mj.TDL("D", doppler=200), Grid(SYMBOLS, 350, 1, 30e3, 1, (1,)))[..., 0, 0, 0]
    share, phase = mj.TDL("D").spread().powers[0], 2 * np.pi * 200 * SYMBOLS * SYMBOL
    wanted = share * np.exp(0.7j * phase) + (1 - share) * j0(phase)
    np.testing.assert_allclose((h * h[:, :1].conj()).mean(0), wanted, atol=0.03)


@pytest.mark.parametrize(
    ("profile", "spreads", "xpr", "pattern"),
    [("B", (10, 3, 22, 7), 8, True), ("D", (5, 3, 8, 3), 11, False)],
)
@pytest.mark.slow
def test_a_cdl_has_the_angular_spectra_of_its_table(profile, spreads, xpr, pattern):
    channel = mj.CDL(profile, doppler=300, rows=2, pattern=pattern)
    h = responses(channel, Grid(SYMBOLS, 350, 1, 30e3, 12, (4,)), 2000)[:, :, 0]
    offsets = np.outer(
        [0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551], [1, -1]
    ).ravel()
    sums, leak = 0, 10 ** (-xpr / 10)
    for row in table("tr38901_cdl.csv", f"CDL-{profile}"):
        direct = row["kind"] == "los"
        names = zip(("aod_deg", "zod_deg", "aoa_deg", "zoa_deg"), spreads, strict=True)
        a, z, ua, uz = np.ix_(*(float(row[x]) + c * offsets * (not direct) for x, c in names))
        loss = 12 * (((a + 180) % 360 - 180) ** 2 + (z - 90) ** 2) / 65**2
        power = 10 ** (float(row["power_db"]) / 10 - pattern * np.minimum(loss, 30) / 10)
        a, z, ua, uz = map(np.deg2rad, (a, z, ua, uz))
        phases = [
            0 * a,
            np.sin(z) * np.sin(a),
            2 * np.sin(z) * np.sin(a),
            np.cos(z),
            np.sin(uz) * np.sin(ua),
        ]
        terms = [np.exp(1j * np.pi * x) for x in phases] + [
            j0(2 * np.pi * 300 * 40 * SYMBOL * np.sin(uz))
        ]
        cross = leak * (not direct)
        sums += np.array(
            [*((power * x).mean() * (1 + cross) for x in terms), power.mean() * (1 - cross)]
        )
    first = h[:, 0, 0, 0]
    others = [*(h[:, 0, r, 0] for r in (0, 2, 4, 6)), h[:, 0, 0, 2], h[:, 2, 0, 0], h[:, 0, 1, 0]]
    np.testing.assert_allclose(
        [(x * first.conj()).mean() for x in others], sums / sums[0], atol=0.07
    )
    assert (abs(h) ** 2).mean() == pytest.approx(1, rel=0.03)


def test_a_recording_gives_consecutive_symbols_and_subcarriers_of_one_sample():
    numbers = np.arange(3 * 40 * 15).reshape(3, 40, 15)
    channel = mj.Recorded(1.0 + numbers.T[..., None, None], axes="fsnrt", normalize="none")
    first, later = (
        responses(channel, Grid(np.arange(14) + start, 28, 12, 30e3, 1, (1,)), 300).real[..., 0, 0]
        - 1
        for start in (0, 14)
    )
    assert (first - first[:, :1, :1] == numbers[0, :14, :12]).all()
    assert (later == first + 14 * 15).all()
    places = np.unravel_index(first[:, 0, 0].astype(int), numbers.shape)
    assert [set(x) for x in places] == [set(range(count)) for count in (3, 13, 4)]
    with pytest.raises(ValueError, match="40 along s, but the slot spans 126 OFDM symbols"):
        mj.transmit(
            jax.random.key(0), mj.SlotLink(mj.Slot(1), ldpc.mcs(1, 2), channel=channel, harq=2), 0
        )


def test_the_names_of_the_standard():
    assert (
        parse_channel("TDLC300-100")
        == parse_channel("tdl:c300:doppler=100")
        == mj.TDL("C300", doppler=100)
    )
    assert parse_channel("CDL-C:rows=2") == mj.CDL("C", rows=2)


def test_a_kronecker_level_takes_the_direction_of_the_slot():
    def drawn(channel):
        link = mj.SlotLink(mj.Slot(1, symbols=4), ldpc.mcs(1, 2), 2, channel=channel)
        h = np.asarray(mj.observe(mj.frame_keys(0, 2048), link, 10).genie.h)[:, 0, 0]
        return np.mean(h[:, 0] * h[:, 1].conj()).real

    assert drawn(mj.Kronecker("medium")) == pytest.approx(0.9, abs=0.06)  # at the base station
    with pytest.raises(ValueError, match="give it to the slot alone"):
        drawn(mj.Kronecker("medium", "downlink"))


def test_an_estimator_is_told_the_measured_power_of_the_users_channel():
    def error(gain):
        def channel(key, shape):
            return gain * mj.Rayleigh()(key, shape)

        link = mj.SlotLink(mj.Slot(1, symbols=4), ldpc.mcs(1, 2), channel=channel)
        keys, snr_db = mj.frame_keys(0, 64), -20 * np.log10(gain)
        true = mj.observe(keys, link, snr_db).genie.h[:, 0, 0]
        return float(np.mean(abs(mj.transmit(keys, link, snr_db).h[:, 0, 0] - true) ** 2)) / gain**2

    assert error(10.0) == pytest.approx(error(1.0), rel=0.02)
