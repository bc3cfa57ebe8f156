"""Users' parts that draw random numbers get new ones for each frame, pass and transmission."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from scipy.stats import binomtest

import ldpc
import mpmht_jax as mj

CODE = ldpc.nr_code(20, 48)
LINK = mj.Link(CODE, 2, channel=mj.AWGN())
ZF, SHARE = mj.ZF(2), 0.25


def spoiled(key, values):
    """Turns the sign of a whole frame now and then, by one draw for each frame of the batch."""
    shape = (len(values),) + (1,) * (values.ndim - 1)
    return jnp.where(jax.random.uniform(key, shape) < SHARE, -values, values)


class Coin(nnx.Module):
    def __init__(self):
        self.rngs = nnx.Rngs(0)

    def __call__(self, y, h, noise):
        return spoiled(self.rngs(), ZF(y, h, noise).llr)


class Flips(nn.Module):
    def __call__(self, llr, alpha, key):
        return spoiled(key, llr)


class Blocked(nnx.Module):
    def __init__(self):
        self.rngs = nnx.Rngs(0)

    def __call__(self, key, shape):
        return jnp.ones(shape, complex) * (jax.random.uniform(self.rngs()) >= SHARE)


class Garbled:
    k = n = 20

    def encode(self, bits, key):
        return spoiled(key, 1.0 - 2 * bits) < 0

    def decode(self, llr):
        return llr


def detector(y, h, noise, key):
    return spoiled(key, ZF(y, h, noise).llr)


def decoder(code, llr, key):
    return spoiled(key, ldpc.decode(code, llr, 2).llr)


def precoder(g, streams, key):
    return jnp.ones((len(g), g.shape[-1], streams)) * (jax.random.uniform(key) >= SHARE)


def estimator(pilots, key):
    h, variance = mj.LeastSquares()(pilots)[:2]
    return spoiled(key, h[None])[0], variance


def slot(**options):
    return mj.SlotLink(mj.Slot(1), ldpc.mcs(1, 5), streams=1, channel=mj.AWGN(), **options)


CASES = {
    "streams": lambda: (LINK, Coin()),
    "key": lambda: (LINK, detector),
    "scaling": lambda: (LINK, mj.Receiver(ZF, Flips())),
    "decoder": lambda: (LINK, mj.Receiver(ZF, decoder=decoder)),
    "channel": lambda: (mj.Link(CODE, 2, channel=Blocked()), ZF),
    "precoder": lambda: (mj.Link(CODE, 2, channel=mj.Precoded(precoder)), ZF),
    "code": lambda: (mj.Link(Garbled(), 2, channel=mj.AWGN()), ZF),
    "estimator": lambda: (slot(), mj.Receiver(ZF, estimator=estimator)),
}


def agrees(events, share):
    return binomtest(int(events.sum()), events.size, share).pvalue > 1e-3


@pytest.mark.parametrize(
    "name",
    [x if x in ("streams", "key") else pytest.param(x, marks=pytest.mark.slow) for x in CASES],
)
def test_draws_depend_on_the_seed_and_the_frame_alone(name):
    link, receiver = CASES[name]()
    first, second = (
        mj.map_frames(link, receiver, 35, 2048, seed=seed).block_errors.ravel() > 0
        for seed in (0, 1)
    )
    assert agrees(first, SHARE)
    assert agrees(first & second, SHARE**2)
    assert agrees(first[:1024] & first[1024:], SHARE**2)
    few = mj.run_frame(mj.frame_keys(0, 30, 101), link, receiver, 35.0).block_errors
    np.testing.assert_array_equal(few.ravel(), first[101:131])


@pytest.mark.slow
def test_each_transmission_draws_anew():
    def erasing(y, h, noise, key):
        return ZF(y, h, noise).llr * (jax.random.uniform(key) >= 0.5)

    outcome = mj.map_frames(slot(harq=2, estimator=None), erasing, 20, 1024)
    assert agrees(outcome.slots == 2, 0.5)
    assert agrees(~outcome.delivered, 0.25)


@pytest.mark.slow
def test_each_pass_draws_anew():
    def erasing(y, h, noise, prior=None, key=None):
        return ZF(y, h, noise).llr * (jax.random.uniform(key) >= 0.5)

    receiver = mj.Receiver(erasing, passes=3, keep_messages=True)
    assert agrees(mj.map_frames(LINK, receiver, 20, 1024).block_errors > 0, 0.125)


@pytest.mark.slow
def test_the_loss_sees_the_draws_that_are_counted_and_receive_has_fresh_ones():
    keys, receiver = mj.frame_keys(0, 512), mj.Receiver(ZF, decoder=decoder)
    failed = mj.run_frame(keys, LINK, receiver, 35.0).block_errors.ravel() > 0
    np.testing.assert_array_equal(mj.link_loss(keys, LINK, receiver, 35.0) > 0.5, failed)
    frame = mj.transmit(keys, LINK, 35.0)
    wrong = np.any(mj.receive(frame, LINK, receiver).bits[0] != frame.payloads[0], -1)
    assert agrees(wrong, SHARE)
    assert agrees(wrong[:256] & wrong[256:], SHARE**2)
