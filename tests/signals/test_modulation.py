import numpy as np
import pytest

import mpmht_jax as mj

# TS 38.211, section 5.1, written out; s = 1 - 2b.
STANDARD = {
    2: lambda s: s[0] / np.sqrt(2),
    4: lambda s: s[0] * (2 - s[1]) / np.sqrt(10),
    6: lambda s: s[0] * (4 - s[1] * (2 - s[2])) / np.sqrt(42),
    8: lambda s: s[0] * (8 - s[1] * (4 - s[2] * (2 - s[3]))) / np.sqrt(170),
    10: lambda s: s[0] * (16 - s[1] * (8 - s[2] * (4 - s[3] * (2 - s[4])))) / np.sqrt(682),
}


@pytest.mark.parametrize("size", STANDARD)
def test_points_and_mapper_follow_the_standard(size):
    constellation = mj.Constellation(size)
    signs = (1 - 2 * constellation.labels).T
    wanted = STANDARD[size](signs[0::2]) + 1j * STANDARD[size](signs[1::2])
    np.testing.assert_allclose(constellation.points, wanted)
    np.testing.assert_allclose(mj.modulate(constellation.labels, size)[:, 0], wanted, rtol=1e-6)
    assert np.mean(np.abs(wanted) ** 2) == pytest.approx(1)


def test_mixed_streams_take_their_bits_in_turn():
    symbols = mj.modulate(np.array([1, 0, 1, 0, 0, 1, 1], bool), (1, 2, 4))
    np.testing.assert_allclose(symbols, [-1, (1 - 1j) / 2**0.5, (3 + 3j) / 10**0.5], rtol=1e-6)


@pytest.mark.parametrize(
    ("count", "size", "message"),
    [(6, 4, "whole symbols"), (5, (2, 4), "whole symbols"), (16, 16, r"16 .* 4 \(16qam\)")],
)
def test_bad_sizes_are_named(count, size, message):
    with pytest.raises(ValueError, match=message):
        mj.modulate(np.zeros(count, int), size)


@pytest.mark.parametrize(("bits", "wrong"), [([0, 1, 2, 3], "2"), (np.array([1.0, -1.0]), "-1")])
def test_symbol_numbers_and_signs_are_not_taken_for_bits(bits, wrong):
    with pytest.raises(ValueError, match=f"holds the value {wrong}"):
        mj.modulate(bits, 2)
