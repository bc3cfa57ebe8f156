"""The integer detector as a user meets it. Its arithmetic is tested with the kernels."""

import jax
import numpy as np
import pytest
from oracles.brute_force import exact_llr, problem

import ldpc
import mpmht_jax as mj
from mpmht_jax.simulation.setup_checks import check_default_widths

LINK = mj.Link(ldpc.nr_code(24, 64), 4, streams=2)


@pytest.mark.parametrize(("sizes", "receive"), [((4, 6), 2), ((1, 10), 3), ((2, 4), 1)])
def test_two_streams_give_max_log_up_to_rounding(sizes, receive):
    y, h, _ = problem(sizes, receive, 0.1)
    llr = mj.FixedMPMHT(sizes)(y, h, 0.1).llr
    np.testing.assert_allclose(llr, exact_llr(y, h, 0.1, sizes), 0.01, 0.2)
    assert (llr * 32 % 1 == 0).all()


@pytest.mark.parametrize("window", [None, 3])
def test_it_follows_the_float_detector(window):
    y, h, _ = problem((6,) * 4, 4, 0.02, 200)
    y[0] = np.nan
    found, wanted = (x(6, window=window)(y, h, 0.02) for x in (mj.FixedMPMHT, mj.MPMHT))
    assert np.isnan(found.llr[0]).all()
    assert np.isclose(found.llr, wanted.llr, 0.03, 0.2).mean() > 0.97
    assert np.isclose(found.alpha, wanted.alpha, 0, 0.03).mean() > 0.97


@pytest.mark.parametrize("noise", [1e-4, 1e-8, 0])
def test_a_channel_that_is_too_strong_for_the_words_is_still_detected(noise):
    y, h, bits = problem((6,) * 4, 4, noise, 200)
    np.testing.assert_array_equal(mj.FixedMPMHT(6, 12)(y, h, noise).bits, bits)


@pytest.mark.slow
def test_the_gradient_is_that_of_max_log():
    y, h, _ = problem((2, 4), 2, 0.3, 8)
    weights, turn = np.random.default_rng(0).normal(size=(8, 6)), np.roll(h, 1, 0)

    def moved(t):
        return y * (1 + 1j * t), h + t * turn, 0.3 + t

    found = jax.grad(lambda t: (weights * mj.FixedMPMHT((2, 4))(*moved(t)).llr).sum())(0.0)
    above, below = ((weights * exact_llr(*moved(t), (2, 4))).sum() for t in (1e-6, -1e-6))
    np.testing.assert_allclose(found, (above - below) / 2e-6, 1e-3)


def test_a_table_rounds_its_gains_and_passes_their_gradient():
    llr, alpha = np.float32([0.5, -8, 0.5, 8]), np.float32([0, 0, 0.25, 1])
    table = mj.TableScaling(2, 2, gain_bits=4, gains=np.float32([[0.3, 0.375], [-1, 9]]))
    assert table(llr, alpha).tolist() == [0.125, -4, 0, 30]
    assert jax.grad(lambda x: x(llr, alpha).sum())(table).gains.ravel().tolist() == llr.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["bler", "decoder"])
def test_training_mends_a_poor_table_behind_it(loss):
    receiver = mj.Receiver(
        mj.FixedMPMHT(4, 10),
        mj.TableScaling(1, 1, gain_bits=8, gains=np.full((1, 1), 0.15, "f4")),
        decoder=mj.Decoder(3, "fixed-min-star"),
    )
    options = {"steps": 30, "batch": 32, "learning_rate": 0.05, "validation_frames": 0}
    trained = mj.train(LINK, receiver, 8, loss=loss, **options)
    assert trained.scaling.gains.item() > 0.3


def test_a_run_is_refused_only_where_the_default_widths_lose_a_stream():
    users = [mj.User(LINK.users[0].code, 4, power_db=x) for x in (0, -80)]
    far_apart, usual = mj.Link(users=users), mj.FixedMPMHT(4)
    with pytest.raises(ValueError, match=r"at 100 dB.*stream 1.*metric_bits=16"):
        mj.map_frames(far_apart, usual, 100, 8)
    check_default_widths(far_apart, mj.Receiver(mj.FixedMPMHT(4, metric_bits=16)), 100)
    for snr_db in (35, 100):
        check_default_widths(LINK, mj.Receiver(usual), snr_db)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((2, 10), 7), "word_bits=7 .* from 8 to 16, so that each of the 32 levels"),
        ((4, 17), "word_bits=17"),
        ((4, 16, 4), "metric_bits=4"),
        ((4, 16, 8, 4), "fraction_bits=4 .* from 0 to 3"),
    ],
)
def test_widths_that_cannot_hold_the_numbers_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        mj.FixedMPMHT(*arguments)
