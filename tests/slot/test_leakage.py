"""What late and moving paths leak between symbols and subcarriers."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import ofdm

import ldpc
import mpmht_jax as mj
from mpmht_jax.channels.grid import Spread, path_leakage
from mpmht_jax.link.slot.allocation import data_of, rows

MCS, KEYS, SLOT = ldpc.mcs(1, 5), mj.frame_keys(3, 64), mj.Slot(1, symbols=4)


@dataclasses.dataclass(frozen=True)
class Echo:
    """Two equal taps, with a response of power `gain` that shows what is done to it."""

    delay: float
    doppler: float = 0.0
    gain: float = 1.0

    def response(self, key, grid):
        shape = len(grid.symbols), grid.subcarriers, grid.antennas, sum(grid.layers)
        return jnp.full(shape, self.gain**0.5)

    def gains(self, key, shape):
        return jnp.full((1, shape[2]), self.gain)

    def spread(self):
        return Spread(np.array([0, self.delay]), np.full(2, 0.5), self.doppler)


def in_time(channel, spacing=30e3):
    spread = channel.spread()
    return ofdm.through_taps(np.asarray(spread.delays), spread.powers, spread.doppler, spacing)


@pytest.mark.parametrize(
    ("delay", "shift"),
    [(2.3e-6, 0), (4e-6, 0), (-1e-6, 0), (0, 3), (0, 1800), (2e-6, 9e3), (9e-6, 4e4), (5e-5, 50)],
)
def test_a_path_leaks_as_in_the_time_domain(delay, shift):
    kept, leaked = ofdm.through_path(delay, shift, 30e3)
    found = float(path_leakage(delay, shift, 30e3))
    assert found == pytest.approx(leaked, rel=0.05, abs=1e-20)
    assert 1 - found == pytest.approx(kept, abs=0.01)


def test_each_user_and_interferer_leaks_into_data_and_pilots_and_loses_that_power():
    channels = Echo(9e-6, gain=0.25), Echo(0, 4000), Echo(4e-6, gain=4.0)
    users = [SLOT.user(MCS, channel=channels[0]), SLOT.user(MCS, 1, 6, channel=channels[1])]
    other = mj.Interference(10, channel=channels[2])
    link = mj.SlotLink(SLOT, users=users, rx=2, estimator=None, interference=other)
    powers = np.append(link.powers * [0.25, 1], 40 * link.noise(20))
    kept, leaked = powers * np.transpose([in_time(x) for x in channels])
    seen, noise = jax.device_get(mj.observe(KEYS, link, 20)), link.noise(20) + leaked.sum()
    h = np.concatenate([seen.genie.h, seen.genie.interferers], -1)
    np.testing.assert_allclose(abs(h[0, 0, 0, 0]) ** 2, kept, rtol=0.005)
    np.testing.assert_allclose(seen.genie.interference, kept[2], rtol=0.005)
    np.testing.assert_allclose(seen.noise, noise, rtol=0.03)

    # Every source reaches both antennas alike, so their difference is the noise alone.
    left = np.moveaxis(abs(np.diff(seen.y)) ** 2 / 2, 0, -1)
    for part in (data_of(SLOT, left), rows(left, SLOT.dmrs_symbols)):
        assert part.mean() == pytest.approx(noise, rel=0.1)


def test_a_downlink_is_told_of_leakage_above_a_hundredth_of_the_noise_and_of_none_below():
    slot, channel = mj.Slot(1, 60, 4, direction="downlink"), mj.TDL("C300", doppler=1000)
    link = mj.SlotLink(slot, MCS, streams=2, tx=4, channel=channel, estimator=None)
    leaked = in_time(channel, 60e3)[1]
    snr_db = 10 * np.log10(np.array([0.009, 0.011, 10]) / leaked)
    told = mj.transmit(KEYS[:3], link, snr_db).noise[:, 0, 0] / link.noise(snr_db)
    np.testing.assert_allclose(told - 1, [0, 0.011, 10], rtol=0.05, atol=1e-6)


def test_a_cdl_leaks_what_its_antennas_hear_of_the_late_clusters():
    channel = mj.CDL("C", 1e-6)
    taps = jax.jit(jax.vmap(lambda key: channel.taps(key, jnp.zeros(1), 4, 2)))(KEYS)
    heard = np.mean(np.abs(taps) ** 2, (0, 1, 3, 4))
    leaked = ofdm.through_taps(np.asarray(channel.spread().delays), heard, 0, 30e3)[1]
    link = mj.SlotLink(SLOT, MCS, channel=channel)
    assert mj.observe(KEYS[0], link, 90).noise == pytest.approx(leaked, rel=0.2)


def test_the_leakage_has_a_derivative_in_the_channels_options():
    def noise(delay_spread, doppler):
        channel = mj.TDL("C", delay_spread, doppler=doppler)
        return mj.observe(KEYS[0], mj.SlotLink(SLOT, MCS, channel=channel), 40).noise

    slopes = jax.jit(jax.grad(noise, (0, 1)))(1e-6, 0.0)
    ends = [in_time(mj.TDL("C", x))[1] for x in (0.95e-6, 1.05e-6)]
    assert slopes[0] == pytest.approx((ends[1] - ends[0]) / 1e-7, rel=0.1)
    assert slopes[1] == 0
