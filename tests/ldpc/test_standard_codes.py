import dataclasses
import hashlib
import pickle

import jax
import numpy as np
import pytest
from oracles.belief_propagation import noisy_llr, payload

import ldpc
from ldpc.codes.encoder import _plan
from ldpc.codes.graph import tanner_graph

SIZES = [*range(2, 16), *(z << j for j in range(5) for z in range(16, 32, 2) if z << j <= 384)]
MCS_ENTRIES = [(t, i) for t, count in ((1, 29), (2, 28), (3, 29), (4, 27)) for i in range(count)]


def whole(code):
    """The same code, sending every column but the fillers."""
    columns = np.setdiff1d(np.arange(code.parity_check.shape[1]), code.filler_positions)
    return dataclasses.replace(code, sent_positions=columns)


def syndrome(code, sent):
    return code.parity_check[:, code.sent_positions] @ np.asarray(sent, int).T % 2


def follow_plan(code, bits):
    """The encoder's plan carried out in NumPy, which spares a compilation for each of 102 codes."""
    plan, graph = _plan(code), tanner_graph(code)
    word = np.pad(bits, (0, graph.matrix.shape[1] + 1 - code.k))
    for _ in range(2):
        for step in (step for table in plan.steps for step in table):
            word[step[0]] = word[step[1:]].sum(0) % 2
        word[plan.gap_columns] ^= plan.inverse @ word[plan.gap_checks].sum(0) % 2
    return word[graph.sent]


@pytest.mark.parametrize("graph", [1, 2])
@pytest.mark.slow
def test_every_lifting_size_gives_codewords(graph):
    longest = {longest_payload(z, graph): z for z in SIZES}
    assert len(longest) == 51
    for k, z in longest.items():
        code = whole(ldpc.nr_code(k, 2 * k, base_graph=graph))
        assert code.lifting == z
        bits = payload(code, 1, seed=z)[0]
        sent = follow_plan(code, bits)
        assert not syndrome(code, sent).any()
        assert (sent[:k] == bits).all()


def longest_payload(z, graph):
    """The longest payload that the standard gives this lifting size."""
    if graph == 1:
        return 22 * z
    spans = ((6, 0, 192), (8, 192, 560), (9, 560, 640), (10, 640, 3840))
    return max(min(blocks * z, high) for blocks, low, high in spans if blocks * z > low)


@pytest.mark.parametrize(("k", "graph"), [(1, 2), (41, 2), (293, 1), (8448, 1)])
@pytest.mark.slow
def test_compiled_encoder_gives_codewords(k, graph):
    code = whole(ldpc.nr_code(k, 2 * k, base_graph=graph))
    bits = payload(code, 35)
    sent = ldpc.encode(code, bits)
    assert sent.dtype == np.uint8
    assert not syndrome(code, sent).any()
    assert (sent[:, :k] == bits).all()


@pytest.mark.parametrize(
    ("k", "n", "graph", "z"),
    [
        (292, 320, 2, 40),
        (293, 320, 1, 14),
        (670, 1000, 2, 72),
        (671, 1000, 1, 32),
        (3824, 7648, 2, 384),
        (3825, 7650, 1, 176),
        (3840, 15360, 2, 384),
        (4000, 20000, 1, 192),
        (568, 4848, 2, 64),
    ],
)
def test_choice_of_base_graph_and_lifting(k, n, graph, z):
    code = ldpc.nr_code(k, n)
    assert (code.k, code.n, code.base_graph, code.lifting) == (k, n, graph, z)


@pytest.mark.parametrize("rv", range(4))
@pytest.mark.parametrize(
    ("k", "n", "graph", "q", "buffer"),
    [(120, 1024, 2, 2, None), (300, 450, 1, 6, None), (568, 400, 2, 1, 2001), (99, 960, 1, 8, 200)],
)
@pytest.mark.filterwarnings("ignore:k=.* exceeds n=")
def test_rate_matching_follows_the_standard(k, n, graph, q, buffer, rv):
    code = ldpc.nr_code(k, n, rv, q, graph, buffer)
    z = code.lifting
    blocks, systematic, starts = {1: (66, 22, (0, 17, 33, 56)), 2: (50, 10, (0, 13, 25, 43))}[graph]
    length = buffer or blocks * z
    position, selected = starts[rv] * length // (blocks * z) * z, []
    while len(selected) < n:
        column = position % length + 2 * z
        if not k <= column < systematic * z:
            selected.append(column)
        position += 1
    interleaved = [selected[i * n // q + j] for j in range(n // q) for i in range(q)]
    assert code.sent_positions.tolist() == interleaved


@pytest.mark.parametrize(
    "arguments",
    [(120, 1024), (4000, 14000), (568, 4848), (8448, 12672), (292, 320), (293, 320)],
)
@pytest.mark.slow
def test_hard_sizes_survive_a_round_trip(arguments):
    code = ldpc.nr_code(*arguments)
    bits = payload(code, 2)
    out = ldpc.decode(code, noisy_llr(ldpc.encode(code, bits), 0.2))
    assert (out.bits == bits).all()
    assert out.converged.all()


def test_every_mcs_survives_a_round_trip():
    entries = [ldpc.mcs(*entry) for entry in MCS_ENTRIES]
    for rate, entry in {entry.rate: entry for entry in entries}.items():
        code = entry.code(360, interleave=True)
        assert abs(code.k - 360 * rate) <= 0.5
        # Erasure decoding in NumPy shows that belief propagation recovers every payload bit.
        known = np.zeros(code.parity_check.shape[1], bool)
        known[code.sent_positions] = known[code.filler_positions] = True
        for _ in range(12):
            known |= code.parity_check.T @ (code.parity_check @ ~known == 1) > 0
        assert known[: code.k].all(), entry


@pytest.mark.parametrize(
    ("table", "index", "q", "rate"),
    [(1, 28, 6, 948), (2, 20, 8, 682.5), (3, 0, 2, 30), (4, 26, 10, 948)],
)
def test_mcs_entries(table, index, q, rate):
    entry = ldpc.mcs(table, index)
    assert (entry.bits_per_symbol, entry.rate) == (q, rate / 1024)
    code = entry.code(2304)
    bits = payload(code, 1)
    assert (ldpc.decode(code, 9 - 18.0 * ldpc.encode(code, bits)).bits == bits).all()


def test_harq_decodes_what_no_transmission_does_alone():
    first = ldpc.nr_code(568, 800, base_graph=2)
    second = ldpc.nr_code(568, 400, rv=2, base_graph=2)
    joint = ldpc.harq_code(first, second, first)
    bits = payload(first, 8)
    sent = np.concatenate([ldpc.encode(code, bits) for code in (first, second, first)], 1)
    assert (ldpc.encode(joint, bits) == sent).all()
    llr = noisy_llr(sent, 1.0)
    assert not ldpc.decode(first, llr[:, :800]).converged.any()
    assert not ldpc.decode(second, 9 - 18.0 * sent[:, 800:1200]).converged.any()
    assert (ldpc.decode(joint, llr).bits == bits).all()


@pytest.mark.parametrize("n", [648, 1296, 1944])
@pytest.mark.parametrize("rate", ["1/2", "2/3", "3/4", "5/6"])
def test_wifi_codes(n, rate):
    code = ldpc.wifi_code(n, rate)
    assert (code.k, code.n) == (n * int(rate[0]) // int(rate[2]), n)
    bits = payload(code, 1)[0]
    sent = follow_plan(code, bits)
    assert not syndrome(code, sent).any()
    assert (sent[: code.k] == bits).all()


def test_codes_are_values():
    code = ldpc.nr_code(120, 240)
    twin = pickle.loads(pickle.dumps(code))
    assert (twin, hash(twin)) == (code, hash(code))
    others = [ldpc.nr_code(120, 240, rv=1), ldpc.nr_code(119, 240), ldpc.nr_code(120, 240, 0, 2)]
    assert code not in others
    code.parity_check.data[:] = 0
    assert code.parity_check.sum() == 197 * 20
    with pytest.raises(ValueError, match="read-only"):
        code.sent_positions[0] = 0


def test_fingerprint_and_codeword_never_change():
    code = ldpc.nr_code(120, 240)
    assert code.fingerprint[:16] == "5231e18822835102"
    sent = np.asarray(ldpc.encode(code, np.arange(120) % 3 == 0))
    assert hashlib.sha256(sent).hexdigest()[:16] == "bd5a6d4e99fcdf8d"


def test_encoder_takes_any_batch_shape():
    code = ldpc.nr_code(120, 240)
    bits = payload(code, 6)
    flat = ldpc.encode(code, bits)
    mapped = jax.vmap(lambda x: ldpc.encode(code, x))(bits.reshape(2, 3, -1) == 1)
    assert (mapped.reshape(6, -1) == flat).all()
    assert ldpc.encode(code, bits[:0]).shape == (0, 240)


def test_one_code_serves_both_precisions():
    code = ldpc.nr_code(120, 240)
    bits = payload(code, 6)
    for double in (False, True):
        with jax.enable_x64(double):
            out = ldpc.decode(code, 9 - 18.0 * np.asarray(ldpc.encode(code, bits)))
            assert out.llr.dtype == (np.float64 if double else np.float32)
            assert (out.bits == bits).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ldpc.nr_code(8449, 20000), "k=8449.*code blocks"),
        (lambda: ldpc.nr_code(4000, 9000, base_graph=2), "k=4000.*base_graph=1"),
        (lambda: ldpc.nr_code(100.0, 200), "k=100.0"),
        (lambda: ldpc.nr_code(100, 10**9), "n=1000000000"),
        (lambda: ldpc.nr_code(100, 200, rv=4), "rv=4"),
        (lambda: ldpc.nr_code(100, 200, bits_per_symbol=6), "such as 204"),
        (lambda: ldpc.nr_code(100, 200, bits_per_symbol=16), "bits_per_symbol 16"),
        (lambda: ldpc.nr_code(100, 200, base_graph=3), "base_graph 3"),
        (lambda: ldpc.nr_code(100, 200, buffer=50), "buffer=50"),
        (lambda: ldpc.nr_code(2, 200, buffer=4), "only filler"),
        (lambda: ldpc.wifi_code(650, "1/2"), "n 650"),
        (lambda: ldpc.wifi_code(648, 0.5), "rate 0.5.*'1/2'"),
        (lambda: ldpc.mcs(5, 0), "table 5"),
        (lambda: ldpc.mcs(1, 29), "index=29.*28"),
        (lambda: ldpc.mcs(1, 28).code(20000), "n=20000.*9125"),
        (
            lambda: ldpc.harq_code(ldpc.nr_code(568, 1200), ldpc.nr_code(568, 400, 2)),
            "base_graph=2",
        ),
        (lambda: ldpc.harq_code([ldpc.nr_code(568, 1200)]), "first, second"),
        (lambda: ldpc.encode(ldpc.nr_code(8, 16), np.zeros(9, int)), r"shape \(9,\).*k=8"),
        (lambda: ldpc.encode(ldpc.nr_code(8, 16), np.full(8, -1)), "value -1"),
        (lambda: ldpc.encode(ldpc.nr_code(8, 16), np.full(8, 0.5)), "float64"),
        (lambda: ldpc.encode(np.eye(8), np.zeros(8, int)), "not a code"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
