"""Which of the decoder's LLRs a detector gets as its priors."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldpc
import mpmht_jax as mj
from mpmht_jax.receiver.receiver import wants_posteriors

CODE, KEYS = ldpc.nr_code(64, 128), mj.frame_keys(0, 4)


@dataclass(frozen=True)
class Echo:
    """Hears only the first antenna, and later returns its priors."""

    wants_posteriors: bool

    def __call__(self, y, h, noise, prior=None):
        return y[..., :1].real * np.arange(1.0, 5.0)[None, None, None] if prior is None else prior


class Doubled(NamedTuple):
    llr: jax.Array
    extrinsic: jax.Array


def doubling(code, llr):
    return Doubled(llr[..., : code.k], 2 * llr)


@pytest.mark.parametrize(("posteriors", "gain"), [(False, 2), (True, 3)])
def test_posteriors_are_the_extrinsic_llrs_and_those_that_were_decoded(posteriors, gain):
    link = mj.Link(users=[mj.User(CODE, 2), mj.User(ldpc.nr_code(40, 125), 2)], rx=2)
    heard, weights = mj.transmit(KEYS, link, 3), mj.PassWeights(llr=[0.5, 1], prior=[0.25])
    once = mj.Receiver(Echo(posteriors), decoder=doubling)
    twice = mj.Receiver(Echo(posteriors), decoder=doubling, passes=2, pass_weights=weights)
    for first, second in zip(*(mj.receive(heard, link, r).llr for r in (once, twice)), strict=True):
        assert_allclose(second, 0.25 * gain * 0.5 * first, rtol=1e-5)


def test_only_one_linear_estimate_wants_posteriors():
    detectors = [mj.MMSEPIC(2), mj.EP(2, 1), mj.EP(2), mj.SoftMPMHT(2), lambda y, h, noise: y]
    assert list(map(wants_posteriors, detectors)) == [True, True, False, False, False]


@pytest.mark.slow
def test_mmse_pic_gains_from_posteriors():
    def with_extrinsics(y, h, noise, prior=None):
        return mj.MMSEPIC(4)(y, h, noise, prior)

    receivers = [
        mj.Receiver(detector, decoder=mj.Decoder(4), passes=3, keep_messages=True)
        for detector in (mj.MMSEPIC(4), with_extrinsics)
    ]
    link = mj.Link.preset("4x4-16qam")
    ours, other = mj.simulate(link, receivers, 11.3, min_errors=0, max_frames=256).rows
    assert 2 * ours.block_errors < other.block_errors
