"""Training takes those weights of the passes that the codes and the decoder have."""

import jax.numpy as jnp
import numpy as np
import pytest

import ldpc
import mpmht_jax as mj
from mpmht_jax.training.choice import with_starts
from mpmht_jax.training.coordinates import Coordinates
from mpmht_jax.training.differences import paired_gradient

TURBO, LDPC = mj.Turbo(40, 120), ldpc.nr_code(60, 120)


@pytest.mark.parametrize(
    ("codes", "decoder", "more"),
    [
        ([TURBO], mj.Decoder(2), []),
        ([TURBO], mj.Decoder(2, "max-log"), ["factor"]),
        ([LDPC], mj.Decoder(2), ["damping"]),
        ([LDPC], mj.Decoder(2, "fixed-min-sum"), ["offset"]),
        ([LDPC], lambda code, llr: ldpc.decode(code, llr), []),
        ([LDPC, TURBO], mj.Decoder(2), []),
    ],
)
def test_only_weights_that_every_decoder_takes_are_learned(codes, decoder, more):
    link = mj.Link(users=[mj.User(code, 2) for code in codes], rx=2)
    receiver = mj.Receiver(mj.MMSEPIC(2), decoder=decoder, passes=2)
    weights = with_starts(link, receiver, "pass_weights").pass_weights
    assert list(weights.tables()) == ["llr", "prior", *more]


@pytest.mark.slow
def test_a_turbo_code_is_trained_and_run_from_the_command_line(mpmht):
    flags = ["--streams=2", "--code=turbo:40:120", "--modulation=qpsk", "--detector=mmse-pic"]
    flags += ["--passes=2", "--iterations=2", "--keep-messages", "--snr=2"]
    training = ["--learn=pass-weights", "--steps=2", "--batch=4", "--validation-frames=0"]
    mpmht("train", *flags, *training, "--out=w.json")
    assert "weighted" in mpmht("bler", *flags, "--weights=w.json", "--max-frames=16")


def test_counted_differences_leave_a_start_at_the_mirror():
    def rate(weights):
        return 0.5 - 0.125 * abs(float(weights["gamma"]))

    _, gradient = paired_gradient(rate, Coordinates({}, {}), {"gamma": jnp.zeros(())})
    assert np.isclose(gradient["gamma"], -0.125)
