"""Grids that `mpmht decode` must not take for what they are not."""

import numpy as np
import pytest

GRIDS = np.random.default_rng(0).normal(size=(4, 14, 12, 2)) @ [1, 1j]
DECODE = ["decode", "y.npy", "--slot=prbs=1", "--mcs=1:5"]


def test_a_first_axis_could_count_antennas_or_slots(mpmht):
    np.save("y.npy", GRIDS)
    assert "give --axes rsf or --axes nsf" in mpmht(*DECODE, fails=True)


@pytest.mark.parametrize("end", [np.s_[9:], np.s_[:, 8:]])
def test_a_slot_that_was_written_in_part(mpmht, end):
    np.save("y.npy", GRIDS[0])
    np.load("y.npy", mmap_mode="r+")[end] = 0
    assert "never written" in mpmht(*DECODE, fails=True)
