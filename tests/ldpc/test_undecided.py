"""Bits at LLR 0 read as zeros, which meet every check and every CRC."""

import numpy as np
import pytest

import ldpc

BLOCK = ldpc.nr_transport(160, 576, ldpc.mcs(1, 9))
RULES = ["sum-product", "fixed-min-sum", "fixed-min-star"]


@pytest.mark.parametrize("rule", RULES)
def test_faint_or_sparse_noise_neither_converges_nor_passes(rule):
    random = np.random.default_rng(0)
    noise = random.normal(size=(3, 100, BLOCK.n))
    llr = [0.04 * noise[0], noise[1] * (random.random(BLOCK.n) < 0.01), 0 * noise[2]]
    out = ldpc.decode(BLOCK, np.float32(llr), rule=rule)
    assert not out.crc_ok.any()
    assert not out.converged.any()
    assert (out.iterations == 12).all()


def test_a_right_block_passes_if_it_is_all_zeros_or_has_an_undecided_bit():
    bits = np.random.default_rng(0).integers(0, 2, (2, BLOCK.k)) * [[0], [1]]
    llr = np.float32(4 - 8.0 * ldpc.encode(BLOCK, bits))
    assert ldpc.decode(BLOCK, llr, rule="fixed-min-sum").crc_ok.all()

    # One iteration does not reach every erased bit, and some of those left were sent as 0.
    erased = llr[1] * (np.random.default_rng(1).random((300, BLOCK.n)) > 0.1)
    out = ldpc.decode(BLOCK, erased, 1, "fixed-min-sum")
    right = (out.bits == bits[1]).all(1)
    assert (right & (out.llr == 0).any(1)).any()
    np.testing.assert_array_equal(out.crc_ok, right)
