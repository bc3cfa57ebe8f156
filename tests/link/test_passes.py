"""Receivers that keep their messages, and weights for each pass."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ldpc
import mpmht_jax as mj

CODE = ldpc.nr_code(64, 128)
LINK = mj.Link(CODE, 2, streams=4)
SOFT = mj.SoftMPMHT(2)
KEPT = mj.Receiver(SOFT, passes=3, decoder=mj.Decoder(2), keep_messages=True)
KEYS = mj.frame_keys(0, 40)
FLAGS = ["--streams=4", "--modulation=qpsk", "--code=nr:64:128", "--detector=mpmht-soft"]


def posterior(receiver):
    return mj.receive(mj.transmit(KEYS, LINK, 3), LINK, receiver).posterior[0]


def test_passes_that_bring_no_news_are_one_long_decoding():
    def deaf(y, h, noise, prior=None):
        return SOFT(y, h, noise)

    kept = posterior(dataclasses.replace(KEPT, detector=deaf))
    assert_allclose(kept, posterior(mj.Receiver(SOFT, decoder=mj.Decoder(6))), rtol=1e-3, atol=1e-3)


def test_kept_messages_beat_fresh_ones_and_one_long_pass():
    link = mj.Link(ldpc.nr_code(190, 381), 2, streams=4, rx=3)
    others = [
        dataclasses.replace(KEPT, keep_messages=False),
        mj.Receiver(SOFT, decoder=mj.Decoder(6)),
    ]
    results = mj.simulate(link, [KEPT, *others], 6, min_errors=0, max_frames=512)
    assert results.difference(6, 1).low > 0 < results.difference(6, 2).low


def test_finished_frames_take_no_further_pass():
    detected = []

    def counting(y, h, noise, prior=None):
        jax.debug.callback(lambda: detected.append(len(y)))
        return SOFT(y, h, noise, prior)

    def frames(snr_db):
        detected.clear()
        receiver = dataclasses.replace(KEPT, detector=counting)
        jax.block_until_ready(mj.run_frame(mj.frame_keys(0, 64), LINK, receiver, snr_db))
        jax.effects_barrier()
        return sum(detected)

    assert (frames(30.0), frames(-10.0)) == (64, 3 * 64)


def test_a_frame_ends_the_same_among_any_others():
    together = mj.run_frame(KEYS, LINK, KEPT, 3).bit_errors
    assert 0 < np.count_nonzero(together) < len(KEYS)
    assert_array_equal(mj.run_frame(KEYS[::-1], LINK, KEPT, 3).bit_errors[::-1], together)


def test_each_weight_acts_where_it_says():
    decoder = mj.Decoder(2, "offset-min-sum", offset=0.25, damping=0.125)
    wanted = dataclasses.replace(KEPT, scaling=mj.ConstantScaling(0.5), decoder=decoder)
    tables = {"damping": np.full((3, 2), 0.125), "offset": np.full((3, 2, 1), 0.25)}
    weights = mj.PassWeights(llr=np.full(3, 0.5), prior=np.ones(2), **tables)
    found = dataclasses.replace(KEPT, decoder=mj.Decoder(2, decoder.rule), pass_weights=weights)
    assert_allclose(posterior(found), posterior(wanted), rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_gradients_in_the_weights_match_finite_differences():
    with jax.enable_x64():

        def loss(x):
            weights = mj.PassWeights(llr=x[:3], prior=x[3:5], damping=x[5:].reshape(3, 2))
            receiver = dataclasses.replace(KEPT, detector=mj.MMSEPIC(2), pass_weights=weights)
            return mj.link_loss(KEYS[:4], LINK, receiver, 3).mean()

        x, both = np.r_[np.full(5, 0.9), np.full(6, 0.1)], jax.jit(jax.value_and_grad(loss))
        gradients = [(both(x + step)[0] - both(x - step)[0]) / 2e-6 for step in 1e-6 * np.eye(11)]
        assert np.abs(gradients).min() > 1e-5
        assert_allclose(both(x)[1], gradients, rtol=1e-4)


@pytest.mark.slow
def test_weights_are_trained_and_chosen_from_the_command_line(mpmht):
    flags = [*FLAGS, "--passes=2", "--iterations=2", "--keep-messages", "--snr=3"]
    training = ["--learn=pass-weights", "--steps=3", "--batch=8", "--validation-frames=0"]
    mpmht("train", *flags, *training, "--out=w.json")
    mpmht("bler", *flags, "--weights=w.json", "--max-frames=64", "--out=run")
    start = dataclasses.replace(KEPT, passes=2)
    trained = mj.load_parts("w.json", LINK, start).receiver
    assert not np.allclose(trained.pass_weights.llr, 1)
    wanted = mj.map_frames(LINK, trained, 3, 64).bit_errors.sum()
    assert mj.load_run("run").rows[0].bit_errors == wanted
    assert "shape" in mpmht("bler", *flags[:-4], "--passes=3", "--weights=w.json", fails=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pass_weights": mj.PassWeights(llr=np.ones(2))}, r"has shape \(2,\)"),
        ({"pass_weights": mj.PassWeights(offset=np.ones((3, 2, 1)))}, "offset-min-sum"),
        ({"pass_weights": np.ones(3)}, "mj.PassWeights"),
        ({"decoder": lambda code, llr: llr}, "takes state="),
        ({"keep_messages": "no"}, "keep_messages"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        dataclasses.replace(KEPT, **changes)
