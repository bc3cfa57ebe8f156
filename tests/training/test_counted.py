"""`loss="bler"`, which needs no gradient."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import ldpc
import mpmht_jax as mj
from mpmht_jax.training.coordinates import Coordinates
from mpmht_jax.training.differences import paired_gradient

LINK, ZF = mj.Link(ldpc.nr_code(128, 256), 2), mj.ZF(2)


def test_differences_give_the_gradient_in_the_coordinates():
    weights = {"a": jnp.float32(3), "b": jnp.complex64(1 - 2j)}
    coordinates = Coordinates.of(weights, {}, True)

    def rate(x):
        return float(np.arcsinh(4 * x["a"]) + abs(x["b"]) ** 2)

    _, gradient = paired_gradient(rate, coordinates, coordinates.params(weights))
    np.testing.assert_allclose([gradient["a"], gradient["b"]], [1, 2 - 4j], rtol=1e-4)


def test_it_looks_beyond_a_plateau():
    coordinates = Coordinates.of(weights := {"a": jnp.float32(3)}, {}, True)
    found = paired_gradient(
        lambda x: 1 - (x["a"] < 1.5) / 2, coordinates, coordinates.params(weights)
    )
    assert (found[0], float(found[1]["a"])) == (1, 0.25)


@pytest.mark.parametrize("start", [pytest.param(0.0, marks=pytest.mark.slow), 3.0])
def test_an_integer_offset_reaches_the_best_of_a_grid(start):
    def receiver(offset):
        return mj.Receiver(ZF, decoder=mj.Decoder(rule="fixed-min-sum", offset=offset))

    options = {"learn": "decoder", "loss": "bler", "batch": 256, "validation_frames": 1024}
    trained = mj.train(LINK, receiver(start), 4.5, steps=40, **options)
    offsets = [start, trained.values["decoder.offset"], 0.25, 0.5, 0.75]
    first, learned, *grid = (
        mj.map_frames(LINK, receiver(x), 4.5, 4096).block_errors.sum() for x in offsets
    )
    assert learned < 1.1 * min(grid) < first


@pytest.mark.slow
def test_with_harq_it_follows_the_throughput():
    slot = mj.Slot(1, symbols=4)
    users = [slot.user(ldpc.mcs(1, 5)), slot.user(ldpc.mcs(1, 5), power_db=-12)]
    link = mj.SlotLink(slot, users=users, channel=mj.AWGN(), estimator=None, harq=2)
    options = {"steps": 16, "batch": 64, "validation_frames": 256}
    trained = mj.train(link, ZF, 5, learn="power", loss="bler", **options)
    before, after = (
        mj.simulate(x, ZF, 5, min_errors=0, max_frames=1024).rows[0] for x in (link, trained.link)
    )
    assert after.throughput_low > before.throughput_high + 0.1
    assert trained.history["validation"][0]["bler"] == pytest.approx(
        1 - before.throughput, abs=0.03
    )
    assert trained.history["loss"][-1] == pytest.approx(1 - after.throughput, abs=0.1)


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match="each of 129 numbers, and its limit is 32"):
        mj.train(LINK, mj.Receiver(ZF, mj.NetworkScaling()), 3, loss="bler")
    with pytest.raises(ValueError, match="unroll has no effect"):
        mj.train(LINK, mj.Receiver(ZF, mj.ConstantScaling()), 3, loss="bler", unroll=2)
    with pytest.raises(ValueError, match=r"give it to mj\.train"):
        mj.link_loss(mj.frame_keys(0, 1), dataclasses.replace(LINK, rx=2), ZF, 3, "bler")
