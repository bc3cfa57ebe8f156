"""Beyond what float32 resolves, a call gives the result of float64, or none."""

import jax
import numpy as np
import pytest

import ldpc
import mpmht_jax as mj

SLOT, MCS = mj.Slot(1, symbols=4), ldpc.mcs(1, 2)
# In float32, the Wiener filter's rounding on the strong user's pilots drowns the weak one.
USERS = [SLOT.user(MCS), SLOT.user(MCS, power_db=-80)]
LINK = mj.SlotLink(SLOT, users=USERS, rx=4, channel=mj.TDL("A30", doppler=0))
KEYS, ZF, SNR_DB = mj.frame_keys(0, 8), mj.ZF(2), 95.0


def test_a_known_snr_chooses_the_precision():
    assert not jax.vmap(lambda key: mj.run_frame(key, LINK, ZF, SNR_DB))(KEYS).block_errors.any()


def test_the_two_halves_choose_it_too():
    frame = mj.transmit(KEYS, LINK, np.full(8, SNR_DB))
    assert frame.h.dtype == np.complex64
    assert frame.noise.max() < 3 * LINK.noise(SNR_DB)
    got = mj.receive(mj.observe(KEYS, LINK, SNR_DB), LINK, ZF)
    assert got.llr[1].dtype == np.float32
    assert (got.bits[1] == frame.payloads[1]).all()


def test_a_traced_snr_beyond_the_resolution_makes_its_frames_invalid():
    link = mj.Link(mj.Uncoded(8), 2, 1)
    snrs = np.repeat([90.0, 130.0], 4)

    @jax.jit
    def run(snrs):
        llr = mj.receive(mj.transmit(KEYS, link, snrs), link, ZF).llr[0]
        return mj.run_frame(KEYS, link, ZF, snrs).invalid[:, 0], jax.numpy.isnan(llr).any(1)

    for invalid in run(snrs):
        assert (invalid == (snrs > 100)).all()


def test_a_derivative_is_refused_beyond_the_resolution():
    def loss(rho):
        link = mj.Link(mj.Uncoded(8), 2, 1, rx=2, channel=mj.Kronecker(rx=rho))
        return mj.link_loss(KEYS, link, ZF, 120.0, "cross-entropy").sum()

    with pytest.raises(ValueError, match=r"derivative.*inside jax.enable_x64"):
        jax.eval_shape(jax.grad(loss), 0.5)


def test_a_part_that_fails_in_float64_is_refused():
    def channel(key, shape):
        return jax.lax.complex(jax.random.normal(key, shape), np.zeros(shape, np.float32))

    with pytest.raises(ValueError, match=r"120 dB is beyond.*own parts"):
        mj.map_frames(mj.Link(mj.Uncoded(8), 2, 1, channel=channel), ZF, 120, 8)


@pytest.mark.slow
def test_the_jobs_and_the_users_own_parts_go_on_in_float64():
    assert not mj.map_frames(
        LINK, lambda y, h, noise: ZF(y, h, noise), SNR_DB, 8
    ).block_errors.any()
    assert mj.diagnose(LINK, ZF, SNR_DB, 8)[0].information[0] > 0.99
    steps, receiver = [], mj.Receiver(ZF, mj.ConstantScaling())
    options = {"steps": 2, "batch": 4, "loss": "cross-entropy", "validation_frames": 0}
    mj.train(LINK, receiver, SNR_DB, callback=steps.append, **options)
    assert max(step.loss for step in steps) < 0.01


@pytest.mark.slow
def test_a_clean_capture_is_measured_and_decoded_at_any_scale():
    slot, mcs = mj.Slot(4), ldpc.mcs(2, 27)
    users = [slot.user(mcs), slot.user(mcs, power_db=-20)]
    link = mj.SlotLink(slot, users=users, rx=2, channel=LINK.channel)
    y = np.stack([mj.observe(KEYS, link, x).y for x in (80.0, np.inf)]).astype(complex)
    got = mj.decode_grid(1e-60 * y, link, mj.LMMSE(8))
    assert np.all(got.crc_ok)
    assert np.median(got.snr_db[0]) == pytest.approx(80, abs=4)
    assert got.snr_db[1].min() > 100
