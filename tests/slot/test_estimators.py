import dataclasses

import jax
import numpy as np
import pytest
from oracles.transport import gold
from scipy.special import j0

import ldpc
import mpmht_jax as mj
from mpmht_jax.receiver.estimators.pilots import Pilots

MCS = ldpc.mcs(1, 2)
FAST = mj.TDL("C300", doppler=600)
DOUBLE = mj.Slot(3, dmrs_length=2, ports=(5, 2, 0, 1, 7))


@pytest.mark.parametrize(
    ("options", "symbols"),
    [
        ({}, (2, 11)),
        ({"additional": 3}, (2, 5, 8, 11)),
        ({"additional": 2, "symbols": 12, "dmrs_position": 3}, (3, 6, 9)),
        ({"symbols": 7}, (2,)),
        ({"dmrs_length": 2}, (2, 3, 10, 11)),
    ],
)
def test_pilot_symbols(options, symbols):
    assert mj.Slot(**options).dmrs_symbols == symbols


def test_pilots_follow_the_standard():
    grid = mj.Slot(2, dmrs_length=2, number=19, n_id=65535, n_scid=1).dmrs(8)
    wanted = np.zeros((8, 14, 24), complex)
    for port, symbol, m in np.ndindex(8, 4, 12):
        place = (2, 3, 10, 11)[symbol]
        c = gold((2**17 * (14 * 19 + place + 1) * 131071 + 131071) % 2**31, 24) if not m else c  # noqa: F821
        sign = (-1) ** (m * (port in (1, 3, 5, 7)) + symbol * (port >= 4))
        wanted[port, place, 2 * m + (port in (2, 3, 6, 7))] = sign * complex(
            1 - 2 * c[2 * m], 1 - 2 * c[2 * m + 1]
        )
    assert (grid == wanted).all()


def errors(link, snr_db, frames=1500):
    """The estimate's error power and what the detector is told of it, for each resource element."""
    keys = mj.frame_keys(0, frames)
    frame, known = (
        mj.transmit(keys, x, snr_db) for x in (link, dataclasses.replace(link, estimator=None))
    )
    # Above 40 dB, the frames for a Wiener filter are made in float64.
    np.testing.assert_allclose(frame.y, known.y, rtol=0, atol=1e-5)
    found = (abs(np.asarray(frame.h - known.h)) ** 2).sum(-1).mean((0, 2, 3))
    return found, np.asarray(frame.noise - known.noise)[0, :, 0]


@pytest.mark.parametrize("estimator", [mj.LeastSquares(), mj.Wiener(prbs=2)])
def test_the_detector_is_told_the_true_error(estimator):
    users = [DOUBLE.user(MCS, 3, power_db=-6), DOUBLE.user(MCS, 2)]
    found, told = errors(
        mj.SlotLink(DOUBLE, users=users, rx=2, channel=FAST, estimator=estimator), 22
    )
    np.testing.assert_allclose(found, told, rtol=0.09)
    assert found.mean() == pytest.approx(told.mean(), rel=0.015)


def test_on_a_still_channel_the_errors_are_those_of_averaging():
    link = mj.SlotLink(mj.Slot(2, additional=0), MCS, channel=mj.Rayleigh(), rx=4)
    for estimator, wanted in ((mj.Wiener(), 1 / (1 + 2 * 12)), (mj.LeastSquares(), 1 / 4)):
        found, told = errors(dataclasses.replace(link, estimator=estimator), 0)
        assert told[0] == pytest.approx(wanted, rel=1e-3)
        assert found[0] == pytest.approx(wanted, rel=0.05)


@pytest.mark.parametrize(
    "slot", [mj.Slot(2, ports=(0, 1, 3)), mj.Slot(2, dmrs_length=2, ports=(4, 1, 3))]
)
@pytest.mark.slow
def test_a_mismatched_wiener_filter_and_its_gradients_are_those_of_the_normal_equations(slot):
    y = np.random.default_rng(0).normal(size=(len(slot.dmrs_symbols), 24, 1, 2)) @ [1, 1j]
    sent = slot.dmrs(3)[:, slot.dmrs_symbols].reshape(3, -1)

    def reference(delay, doppler, noise, power):
        def correlation(symbols):
            seconds = np.subtract.outer(symbols, slot.dmrs_symbols) * 1e-3 / 28
            hertz = 30e3 * np.subtract.outer(range(24), range(24))
            return np.kron(j0(2 * np.pi * doppler * seconds), 1 / (1 + 2j * np.pi * delay * hertz))

        ports = list(zip((1, power, 1), sent, strict=True))
        total = sum(g * np.outer(x, x.conj()) for g, x in ports) * correlation(slot.dmrs_symbols)
        cross = np.stack([g * correlation(slot.data_symbols) * x.conj() for g, x in ports])
        weights = cross @ np.linalg.inv(total + noise * np.eye(len(total)))
        variance = [1, power, 1] - (weights * cross.conj()).sum(-1).real.T
        return np.concatenate([(weights @ y.ravel()).T.real.ravel(), variance.ravel()])

    @jax.jit
    def ours(delay, doppler, noise, power):
        h, variance = mj.Wiener(delay, doppler)(
            Pilots(y, noise, jax.numpy.array([1, power, 1]), slot, None)
        )
        return jax.numpy.concatenate([h.real.ravel(), variance.ravel()])

    at, towards = np.array([2e-7, 300, 0.1, 1]), np.array([1e-7, -200, 0.03, 0.7])
    with jax.enable_x64(True):
        value, gradient = map(np.asarray, jax.jvp(ours, tuple(at), tuple(towards)))
    np.testing.assert_allclose(value, reference(*at), atol=1e-9)
    wanted = (reference(*at + 1e-5 * towards) - reference(*at - 1e-5 * towards)) / 2e-5
    np.testing.assert_allclose(gradient, wanted, atol=1e-6)


def test_the_wiener_filter_keeps_its_precision_at_a_high_snr():
    found, told = errors(
        mj.SlotLink(mj.Slot(8, additional=3), MCS, 2, channel=mj.TDL("A30", doppler=10)), 80, 64
    )
    assert max(found.mean(), told.mean()) < 2e-5


@pytest.mark.parametrize("snr_db", [50, 60, 80])
@pytest.mark.slow
def test_the_wiener_filter_states_its_error_for_users_far_apart(snr_db):
    slot = mj.Slot(8)
    users = [slot.user(MCS), slot.user(MCS, power_db=-40)]
    found, told = errors(
        mj.SlotLink(slot, users=users, channel=mj.TDL("A30", doppler=10)), snr_db, 64
    )
    assert told.mean() == pytest.approx(found.mean(), rel=0.4)


def unstated(channel, delay=0.0):
    """`channel` without its spread, and `delay` seconds late."""

    def response(key, grid):
        turn = jax.numpy.exp(-2j * np.pi * delay * grid.frequencies)
        return channel.response(key, grid) * turn[None, :, None, None]

    return type("Unstated", (), {"response": staticmethod(response)})()


@pytest.mark.parametrize(
    ("channel", "streams"),
    [
        (unstated(FAST), 2),
        pytest.param(unstated(mj.TDL("A30", doppler=10), -5e-7), 4, marks=pytest.mark.slow),
        pytest.param(unstated(mj.TDL("B100", doppler=400)), 1, marks=pytest.mark.slow),
    ],
)
def test_least_squares_measures_a_spread_that_is_not_stated(channel, streams):
    link = mj.SlotLink(mj.Slot(4), MCS, streams, 2, channel=channel, estimator=mj.LeastSquares())
    keys = mj.frame_keys(0, 200)
    for snr_db in (0, 20, 60):
        frame, known = (
            mj.transmit(keys, x, snr_db) for x in (link, dataclasses.replace(link, estimator=None))
        )
        found = (abs(np.asarray(frame.h - known.h)) ** 2).sum(-1).mean()
        assert float((frame.noise - known.noise).mean()) == pytest.approx(found, rel=0.4)


def residual(link, snr_db, frames=96):
    """What the estimate leaves of the samples, and the variance that is stated.

    Both are `[frames, symbols]`.
    """
    frame = jax.device_get(mj.transmit(mj.frame_keys(0, frames), link, snr_db))
    x = np.asarray(mj.modulate(frame.bits, link.bits_per_symbol))
    left = (abs(frame.y - (frame.h * x[:, :, None, None]).sum(-1)) ** 2).mean(-1)
    return [x.reshape(frames, -1, link.slot.subcarriers).mean(2) for x in (left, frame.noise)]


@pytest.mark.parametrize("delay_spread", [None, 1e-7])
def test_the_wiener_filter_solves_the_normal_equations_of_a_direct_path(delay_spread):
    slot, spread = mj.Slot(1), mj.TDL("D", doppler=1200).spread()
    y = np.random.default_rng(0).normal(size=(2, 12, 1, 2)) @ [1, 1j]
    sent = slot.dmrs(2)[:, slot.dmrs_symbols].reshape(2, -1)

    def correlation(symbols):
        phase = 2 * np.pi * 1200 * np.subtract.outer(symbols, slot.dmrs_symbols) / 28e3
        radians = 2 * np.pi * 30e3 * np.subtract.outer(range(12), range(12))
        in_time = [np.exp(0.7j * phase)] + [j0(phase)] * 13
        in_frequency = [
            1 / (1 + 1j * delay_spread * radians) if delay_spread else np.exp(-1j * x * radians)
            for x in np.asarray(spread.delays)
        ]
        return np.tensordot(spread.powers, list(map(np.kron, in_time, in_frequency)), 1)

    total = (sent.T @ sent.conj()) * correlation(slot.dmrs_symbols) + 0.01 * np.eye(24)
    cross = correlation(slot.data_symbols) * sent.conj()[:, None]
    weights = cross @ np.linalg.inv(total)
    told = Pilots(None, np.float32(0.01), np.ones(2, np.float32), slot, spread)
    h, variance = jax.jit(
        lambda y, noise, powers: mj.Wiener(delay_spread)(
            told._replace(y=y, noise=noise, powers=powers)
        )
    )(y.astype(np.complex64), told.noise, told.powers)
    np.testing.assert_allclose(h.reshape(-1, 2).T, weights @ y.ravel(), atol=5e-3)
    wanted = 1 - (weights * cross.conj()).sum(-1).real
    np.testing.assert_allclose(variance.reshape(-1, 2).T, wanted, atol=1e-4)


def mixed_users(estimator):
    slot = mj.Slot(1)
    users = [slot.user(MCS), slot.user(MCS, channel=mj.TDL("E", doppler=800)), slot.user(MCS)]
    channel = mj.CDL("E", doppler=1200, sector=120)
    return mj.SlotLink(slot, users=users, rx=4, channel=channel, estimator=estimator)


@pytest.mark.parametrize(
    "link",
    [
        mj.SlotLink(mj.Slot(1, direction="downlink"), MCS, channel=mj.CDL("D", doppler=1200)),
        pytest.param(mixed_users(mj.Wiener()), marks=pytest.mark.slow),
    ],
)
def test_the_wiener_filter_knows_each_frames_direct_path(link):
    left, told = residual(link, 30.0, 256)
    assert left.mean() == pytest.approx(told.mean(), rel=0.15)
    # With Jakes's spectrum on the direct path, a quarter of the power is missed.
    assert left.mean() < 0.04 * link.streams


@pytest.mark.parametrize(
    "link",
    [
        mj.SlotLink(mj.Slot(1), MCS, 2, channel=mj.CDL("A", 3e-7), estimator=mj.LeastSquares()),
        pytest.param(mixed_users(mj.LeastSquares()), marks=pytest.mark.slow),
    ],
)
def test_least_squares_knows_the_spread_behind_the_antennas(link):
    left, told = residual(link, 38.0, 256)
    np.testing.assert_allclose(left.mean(0), told.mean(0), rtol=0.2)


@pytest.mark.parametrize(
    "estimator", [mj.LeastSquares(), pytest.param(mj.AdaptiveWiener(), marks=pytest.mark.slow)]
)
def test_with_one_pilot_symbol_the_data_show_the_motion(estimator):
    def run(doppler):
        # As an array, the shift is no part of the program, which is therefore compiled once.
        channel = unstated(mj.TDL("A30", doppler=jax.numpy.float32(doppler)))
        slot = mj.Slot(4, additional=0)
        return residual(
            mj.SlotLink(slot, ldpc.mcs(1, 14), 2, channel=channel, estimator=estimator), 20.0
        )

    np.testing.assert_allclose(np.divide(*run(0.0)).mean(0), 1, atol=0.2)
    left, told = run(400.0)
    assert left[:, -1].mean() > 10 * left[:, 1].mean()
    np.testing.assert_allclose((left / told).mean(0), 1, atol=0.3)


def test_an_estimator_whose_assumptions_fail_says_so(recwarn):
    def run(delay):
        channel, wiener = unstated(mj.TDL("A", 1e-7), delay), mj.Wiener(1e-7, 0)
        link = mj.SlotLink(mj.Slot(4, symbols=4), MCS, channel=channel, estimator=wiener)
        mj.map_frames(link, mj.ZF(2), 25, 64)

    run(0)
    assert not recwarn.list
    with pytest.warns(UserWarning, match="at 25 dB.*times the variance.*before delay 0"):
        run(-1e-6)
