"""BatchNorm's statistics follow the training, Dropout draws anew, and counting uses neither."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import ldpc
import mpmht_jax as mj

LINK, ZF = mj.Link(ldpc.nr_code(32, 64), 2, channel=mj.AWGN()), mj.ZF(2)
QUICK = {"loss": "cross-entropy", "steps": 8, "batch": 16, "validation_frames": 0}
# At 0 dB an LLR is ±2 in noise of variance 4, and the running value starts from 1.
VARIANCE = 8 - 7 * 0.5**8


class Normed(nnx.Module):
    def __init__(self):
        self.norm = nnx.BatchNorm(1, momentum=0.5, rngs=nnx.Rngs(0))

    def __call__(self, llr, alpha=None):
        return self.norm(llr[..., None])[..., 0]


class LinenNormed(nn.Module):
    @nn.compact
    def __call__(self, llr, alpha=None, context=None, train=True):
        norm = nn.BatchNorm(momentum=0.5, use_running_average=not train, name="norm")
        return norm(llr[..., None])[..., 0]


def behind_zf(module, y, h, noise):
    return module(ZF(y, h, noise).llr)


class LinenDetector(nn.Module):
    @nn.compact
    def __call__(self, y, h, noise):
        return behind_zf(LinenNormed(), y, h, noise)


def linen_detector():
    module = LinenDetector()
    return module.bind(module.init(jax.random.key(0), jnp.ones((3, 1)), jnp.ones((1, 1)), 1.0))


@pytest.mark.parametrize(
    ("build", "learn"),
    [
        (lambda: mj.Receiver(jax.tree_util.Partial(behind_zf, Normed())), "detector"),
        (lambda: mj.Receiver(ZF, LinenNormed()), None),
        pytest.param(lambda: mj.Receiver(ZF, Normed()), None, marks=pytest.mark.slow),
        pytest.param(lambda: mj.Receiver(linen_detector()), "detector", marks=pytest.mark.slow),
    ],
    ids=["nnx detector", "linen scaling", "nnx scaling", "linen detector"],
)
def test_statistics_are_learned_stored_and_used(build, learn, tmp_path):
    out, still = tmp_path / "a.json", optax.scale(0.0)
    mj.train(LINK, build(), 0, learn=learn, optimizer=still, out=out, **QUICK)
    if learn:
        receiver = mj.load_parts(out, LINK, build()).receiver
    else:
        receiver = mj.Receiver(ZF, mj.load_scaling(out, build().scaling))
    # At another SNR, a batch's own statistics would be far from the running ones.
    frame = mj.transmit(mj.frame_keys(0, 4), LINK, 10)
    plain, scaled = (mj.receive(frame, LINK, r).llr[0].ravel() for r in (ZF, receiver))
    assert np.polyfit(scaled, plain, 1)[0] ** 2 == pytest.approx(VARIANCE, rel=0.1)


class Dropped(nnx.Module):
    def __init__(self):
        self.gains, self.drop = nnx.Param(jnp.ones(32)), nnx.Dropout(0.5, rngs=nnx.Rngs(0))

    def __call__(self, y, h, noise):
        return ZF(y, h, noise).llr * self.drop(self.gains[...]).mean()


class LinenDropped(nn.Module):
    @nn.compact
    def __call__(self, y, h, noise):
        gains = nn.Dropout(0.5)(self.param("gains", nn.initializers.ones, 32), deterministic=False)
        return ZF(y, h, noise).llr * gains.mean()


@pytest.mark.parametrize(
    "build", [Dropped, lambda: LinenDropped().bind({"params": {"gains": jnp.ones(32)}})]
)
def test_dropout_draws_anew_in_training_alone(build):
    steps = []
    mj.train(
        LINK, build(), 0, learn="detector", optimizer=optax.sgd(9.0), callback=steps.append, **QUICK
    )
    moved = np.diff([jax.tree.leaves(step.weights)[0] for step in steps], axis=0) != 0
    assert 0.3 < moved.mean() < 0.7
    assert len(np.unique(moved, axis=0)) == len(moved)
    frame = mj.transmit(mj.frame_keys(0, 4), LINK, 10)
    np.testing.assert_array_equal(*(mj.receive(frame, LINK, r).llr[0] for r in (ZF, build())))
