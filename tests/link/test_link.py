import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from small_links import DETECTOR, LINK, RECEIVERS

import ldpc
import mpmht_jax as mj
from mpmht_jax.link.keys import Purpose, address_keys, frame_addresses


@pytest.mark.parametrize(
    ("channel", "size", "closed_form"),
    [
        (mj.AWGN(), 1, lambda ebn0: special.erfc(np.sqrt(ebn0)) / 2),
        (mj.Rayleigh(), 2, lambda ebn0: (1 - np.sqrt(ebn0 / (1 + ebn0))) / 2),
        (
            mj.AWGN(),
            4,
            lambda ebn0: np.dot([3, 2, -1], special.erfc(np.sqrt(0.4 * ebn0) * np.r_[1, 3, 5])) / 8,
        ),
    ],
    ids=["bpsk-awgn", "qpsk-rayleigh", "16qam-awgn"],
)
def test_uncoded_ber_matches_the_closed_form(channel, size, closed_form):
    link = mj.Link(mj.Uncoded(255), size, channel=channel)
    for row in mj.simulate(link, mj.ZF(size), [0, 6], min_errors=0, max_frames=4096).rows:
        wanted = closed_form(10 ** (row.ebn0_db / 10))
        assert abs(row.ber - wanted) < row.ber_high - row.ber_low < 0.2 * wanted


@pytest.mark.slow
def test_reference_point_of_the_papers_detector():
    detector = mj.MPMHT(2)
    receivers = [detector, mj.Receiver(detector, mj.ExponentialScaling(1.1))]
    link = mj.Link.preset("8x8-qpsk")
    plain, scaled = mj.simulate(link, receivers, 5, min_errors=0, max_frames=4096).rows
    assert plain.bler == pytest.approx(0.167, abs=0.02)
    assert scaled.bler <= 0.085


def test_vmap_of_one_frame_equals_the_chunked_call():
    mapped = jax.vmap(lambda key: mj.run_frame(key, LINK, RECEIVERS, 3.0))(
        mj.frame_keys(7, 40, 250)
    )
    chunked = mj.map_frames(LINK, RECEIVERS, 3.0, 40, seed=7, first_frame=250)
    assert 0 < chunked.block_errors.sum() < 80
    np.testing.assert_array_equal(mapped.bit_errors, chunked.bit_errors)


def test_frames_differ_by_every_word_of_their_address():
    places = [(0, 0, 5), (0, 0, 5 + 2**32), (2**32, 0, 5), (1, 0, 5), (0, 1, 5), (0, 2, 5)]
    addresses = [frame_addresses(seed, Purpose(use), index, 1) for seed, use, index in places]
    keys = jax.random.key_data(address_keys(np.concatenate(addresses)))
    assert len(np.unique(keys, axis=0)) == len(places)
    across, alone = mj.frame_keys(0, 4, 2**32 - 2), mj.frame_keys(0, 1, 2**32 + 1)
    assert across[3] == alone[0]


def test_scalings_share_one_detection():
    calls = []

    def detector(y, h, noise):
        calls.append(y.shape)
        return DETECTOR(y, h, noise)

    receivers = [
        mj.Receiver(detector, s) for s in (None, mj.LinearScaling(), lambda llr, _: llr / 2)
    ]
    jax.eval_shape(lambda key: mj.run_frame(key, LINK, receivers, 0.0), jax.random.key(0))
    assert len(calls) == 1


def test_padding_held_channels_and_unequal_users_decode_cleanly():
    users = [mj.User(ldpc.nr_code(40, 101), (1, 4)), mj.User(mj.Uncoded(33), 2, power_db=-6)]
    link = mj.Link(users=users, rx=4, coherence=8)
    assert (link.vectors, link.bits_per_symbol) == (21, (1, 4, 2))
    results = mj.simulate(link, mj.MPMHT((1, 4, 2)), [-20, 50], min_errors=0, max_frames=64)
    assert [row.block_errors for row in results.user_rows] == [64, 64, 0, 0]
    assert [row.goodput for row in results.rows] == [0, pytest.approx(73 / 21)]


def test_non_finite_frames_are_errors_and_are_reported():
    def broken(y, h, noise):
        found = DETECTOR(y, h, noise)
        hit = (y[:, 0, 0, 0].real > 0)[:, None, None, None]
        return dataclasses.replace(found, llr=jnp.where(hit, found.llr * jnp.inf, found.llr))

    results = mj.simulate(LINK, mj.Receiver(broken, mj.ClipScaling(9)), 40, max_frames=200)
    (row,) = results.rows
    assert 60 < row.invalid_frames == row.block_errors < 140
    assert f"{row.invalid_frames} frames held a non-finite value" in str(results)


def test_more_passes_beat_more_iterations():
    link = mj.Link(ldpc.nr_code(190, 381), 2, streams=4, rx=3, coherence=5)
    soft = mj.SoftMPMHT(2)
    receivers = [mj.Receiver(soft, decoder=mj.Decoder(36)), mj.Receiver(soft, passes=3)]
    results = mj.simulate(link, receivers, 7, min_errors=0, max_frames=512)
    assert results.difference(7, 1).high < 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mj.Link.preset("8x8-qpks"), "did you mean '8x8-qpsk'"),
        (lambda: mj.Link("nr:64:128", 2), "is not a code"),
        (lambda: mj.Link(mj.Uncoded(8), 2, 65), "streams=65"),
        (lambda: mj.Link(mj.Uncoded(8), (2, 4), 3), "describes 2 streams"),
        (lambda: mj.Link(mj.Uncoded(8), 2, channel=mj.Rayleigh), "pass an object"),
        (lambda: mj.Link(users=[LINK.users[0]] * 33), "total of streams=66"),
        (lambda: mj.Receiver(DETECTOR, "linear:0.5"), "mj.LinearScaling"),
        (lambda: mj.Receiver(mj.LMMSE(2), passes=2), "takes priors"),
        (lambda: mj.Decoder(offset=0.5), "no effect on sum-product"),
        (lambda: mj.simulate("8x8-qpsk", DETECTOR, 0), "Link.preset"),
        (lambda: mj.simulate(LINK, mj.MPMHT(4), 0), "link sends 2"),
        (lambda: mj.simulate(LINK, lambda y, h, noise: y, 0), "mj.Detection"),
        (lambda: mj.simulate(LINK, DETECTOR, np.nan), "snr_db=nan"),
        (lambda: mj.simulate(LINK, mj.Receiver(mj.LMMSE(2), mj.LinearScaling()), 0), "with a list"),
        (lambda: mj.run_frame(0, LINK, DETECTOR, 0), "jax.random.key"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
