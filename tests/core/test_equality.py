"""Neither the `==` nor the identity of a user's object stands for what it does."""

import dataclasses
from typing import NamedTuple

import flax.linen as nn
import jax
import numpy as np
import pytest

import mpmht_jax as mj
from mpmht_jax.core.own_parts import same

LINK = mj.Link(mj.Uncoded(32), 2, streams=2)


class Signed(mj.ZF):
    def __init__(self, sign):
        super().__init__(2)
        self.sign = sign

    def __call__(self, y, h, noise):
        return self.sign * super().__call__(y, h, noise).llr


class Right(NamedTuple):
    bits: int

    def __call__(self, y, h, noise):
        return mj.ZF(self.bits)(y, h, noise).llr


class Wrong(NamedTuple):
    bits: int

    def __call__(self, y, h, noise):
        return -mj.ZF(self.bits)(y, h, noise).llr


def errors(receivers):
    return mj.map_frames(LINK, receivers, 10, 32).bit_errors.sum((0, 2)).tolist()


def test_detectors_that_compare_equal_keep_their_own_counts():
    assert (Signed(1), Right(2)) == (Signed(-1), Wrong(2))
    (right,) = errors(Right(2))  # a bare tuple, too, is one receiver
    assert errors([Signed(1), Signed(-1), Right(2), Wrong(2)]) == [right, 1024 - right] * 2


def test_equality_looks_through_our_parts_and_keeps_what_is_really_equal():
    @dataclasses.dataclass(frozen=True, slots=True)
    class Slotted:
        gain: float = dataclasses.field(compare=False)

    assert not same(mj.Precoded(Signed(1)), mj.Precoded(Signed(-1)))
    assert not same(Slotted(1), Slotted(2))
    assert len({jax.tree.structure(mj.Receiver(Signed(x))) for x in (1, 1, -1)}) == 2
    detector = Signed(1)
    for build in (
        lambda: Right(2),
        lambda: nn.Dense(3),
        lambda: detector.detect,
        lambda: Slotted(1),
    ):
        assert same(build(), build())


def test_a_sweep_runs_each_value_with_the_state_that_it_built():
    detector, built = Signed(1), []

    def build(sign):
        detector.sign = sign
        built.append(sign)
        return LINK, detector

    with pytest.warns(UserWarning, match="gets most bits wrong.*sign"):
        curve = mj.sweep(build, [1, -1], 10, max_frames=32, metric="ber").curve(10)
    assert curve[1].value == 1 - curve[-1].value < 0.2
    assert built == [-1, 1]


def test_weights_that_are_changed_in_place_stay_as_they_were_given():
    gains = np.ones((1, 1))
    table = mj.TableScaling(1, 1, gains=gains)
    gains[...] = 2
    assert table.gains == 1


def test_a_search_that_finds_only_errors_names_the_sign():
    with pytest.raises(ValueError, match=r"stays above.*sign"):
        mj.find_snr(LINK, Wrong(2))
