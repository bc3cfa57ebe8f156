import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import transport as oracle

import ldpc

RANDOM = np.random.default_rng(0)
LOW = ldpc.mcs(1, 2)
SPLIT = ldpc.nr_transport(3848, 7684, LOW, 2, scrambling=77)  # two unequal blocks
PAYLOAD = RANDOM.integers(0, 2, (2, SPLIT.k))


@pytest.mark.parametrize(
    ("prbs", "index", "layers", "size"),  # reference channels of TS 38.104, Annex A
    [(24, 2, 1, 1320), (24, 2, 4, 5256), (51, 16, 2, 37896), (273, 12, 4, 270576)],
)
def test_sizes_of_the_reference_channels(prbs, index, layers, size):
    assert ldpc.nr_transport_size(prbs, 14, 24, ldpc.mcs(1, index), layers) == size


@given(st.integers(1, 273), st.integers(3, 14), st.integers(0, 27), st.integers(1, 4))
def test_every_size_splits_into_whole_bytes_near_its_rate(prbs, symbols, index, layers):
    mcs = ldpc.mcs(2, index)
    size = ldpc.nr_transport_size(prbs, symbols, 12, mcs, layers)
    n = prbs * 12 * (symbols - 1) * layers * mcs.bits_per_symbol
    assert ldpc.nr_transport(size, n, mcs, layers, rv=1).block.k % 8 == 0
    assert size == pytest.approx(n * mcs.rate, rel=0.04, abs=24)


@given(st.integers(0, 2**31 - 1), st.integers(0, 3000))
def test_the_gold_sequence(start, count):
    assert (ldpc.nr_scrambling(start, count) == oracle.gold(start, count)).all()


@pytest.mark.parametrize(
    "case",
    [
        (32, 1000, ldpc.mcs(1, 0), 1, 3, None),
        (3848, 7684, LOW, 2, 0, 77),
        (8456, 9012, ldpc.mcs(1, 16), 3, 2, 5),
        (8456, 13_512, ldpc.mcs(1, 16), 3, 3, 5, 9000),
    ],
)
def test_sent_bits_follow_the_standard(case):
    payload = RANDOM.integers(0, 2, case[0])
    sent = ldpc.encode(ldpc.nr_transport(*case), payload)
    assert (sent == oracle.sent_bits(payload, *case[1:])).all()


def test_the_crc_accepts_only_the_right_block():
    clean = np.float32(4 - 8.0 * ldpc.encode(SPLIT, PAYLOAD))
    spliced = np.concatenate([clean[0, :3840], clean[1, 3840:]])  # each code block's CRC holds
    broken = np.where(np.arange(SPLIT.n) == 5, np.nan, clean[0])
    llr = np.stack(
        [clean[0], clean[1] * np.inf, spliced, 0 * spliced, broken, RANDOM.normal(size=SPLIT.n)]
    )
    out = ldpc.decode(SPLIT, np.float32(llr))
    assert (out.bits[:2] == PAYLOAD).all()
    assert out.crc_ok.tolist() == [True, True, False, False, False, False]
    assert out.converged.tolist() == [True, True, True, False, False, False]
    assert (out.extrinsic[0] * clean[0]).min() >= 0
    assert (out.extrinsic[0] * clean[0]).mean() > 4
    np.testing.assert_allclose(out.sent_llr[0], out.extrinsic[0] + clean[0], atol=1e-3)


def test_combining_decodes_what_one_transmission_cannot():
    both = ldpc.harq_code(SPLIT, SPLIT.version(2))
    sent = np.asarray(ldpc.encode(both, PAYLOAD))
    assert (sent[:, : SPLIT.n] == ldpc.encode(SPLIT, PAYLOAD)).all()
    llr = np.float32((1 - 2.0 * sent) * RANDOM.normal(1.5, 3**0.5, sent.shape))
    assert not ldpc.decode(SPLIT, llr[:, : SPLIT.n]).crc_ok.any()
    out = ldpc.decode(both, llr)
    assert out.crc_ok.all()
    assert (out.bits == PAYLOAD).all()


def test_a_program_does_not_grow_with_the_code_blocks():
    def lines(blocks):
        code = ldpc.nr_transport(8424 * blocks - 24, 10000 * blocks + 8, ldpc.mcs(2, 27))
        assert code.blocks == blocks
        both = jax.make_jaxpr(lambda x: ldpc.decode(code, 1.0 * ldpc.encode(code, x)))
        return str(both(np.zeros(code.k, bool))).count(" = ")

    assert lines(150) == lines(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ldpc.nr_transport_size(274, 14, 24, LOW), "prbs=274.*38.104"),
        (lambda: ldpc.nr_transport_size(1, 2, 24, LOW), "dmrs_res_per_prb=24.*room for data"),
        (lambda: ldpc.nr_transport_size(1, 14, 24, LOW, 5), "layers=5.*38.211"),
        (lambda: ldpc.nr_transport_size(1, 14, 24, (1, 2)), r"mcs=\(1, 2\).*ldpc.mcs"),
        (lambda: ldpc.nr_transport(3849, 8000, LOW), "size=3849.*nr_transport_size"),
        (lambda: ldpc.nr_transport(32, 101, LOW), "n=101.*such as 102"),
        (lambda: ldpc.harq_code(SPLIT, ldpc.nr_transport(32, 100, LOW)), "k=3848"),
        (lambda: ldpc.harq_code(SPLIT, SPLIT.block), "call harq_code"),
    ],
)
def test_errors_name_the_rule(call, message):
    with pytest.raises(ValueError, match=message):
        call()
