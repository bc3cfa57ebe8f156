import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles.belief_propagation import noisy_llr, payload, rank
from scipy import sparse

import ldpc
from ldpc.codes.graph import tanner_graph


@st.composite
def matrices(draw):
    """Sparse or dense, wide or tall, with a dependent row and a column that no check holds."""
    random = np.random.default_rng(draw(st.integers(0, 2**16)))
    h = random.random((draw(st.integers(1, 80)), draw(st.integers(3, 90))))
    h = h < draw(st.sampled_from([0.03, 0.1, 0.5]))
    h[0, 1], h[:, draw(st.sampled_from([0, -1]))] = True, False
    return np.vstack([h, h[0] ^ h[-1]]).astype(int)


@st.composite
def quasi_cyclic_codes(draw):
    """Random shifts, so that rows are often dependent and the parity part seldom triangular."""
    random = np.random.default_rng(draw(st.integers(0, 2**16)))
    rows, lifting = draw(st.integers(2, 4)), draw(st.integers(5, 24))
    base = random.integers(0, lifting, (rows, 2 * rows))
    base[1:][random.random(base[1:].shape) < 0.2] = -1
    return ldpc.qc_code(base, lifting)


@settings(max_examples=100)
@given(matrices())
def test_payload_is_an_information_set(h):
    code = ldpc.matrix_code(h, transposed=False)
    assert code.k == h.shape[1] - rank(h)
    assert rank(np.delete(h, code.info_positions, 1)) == rank(h)
    graph = tanner_graph(code)
    assert graph.matrix.nnz == h.sum()
    for first, last in zip(graph.layers[:-1], graph.layers[1:], strict=True):
        assert graph.matrix[first:last].sum(0).max() == 1


def assert_encodes_to_codewords(code, h):
    bits = payload(code, 5)
    sent = np.asarray(ldpc.encode(code, bits))
    assert not (h @ sent.T % 2).any()
    assert (sent[:, code.info_positions] == bits).all()


@settings(max_examples=8)
@given(matrices())
def test_any_matrix_encodes_to_codewords(h):
    assert_encodes_to_codewords(ldpc.matrix_code(h, transposed=False), h)


@settings(max_examples=12)
@given(quasi_cyclic_codes())
def test_any_quasi_cyclic_code_encodes_to_codewords(code):
    assert_encodes_to_codewords(code, code.parity_check)


def test_long_random_code_corrects_errors():
    random, n = np.random.default_rng(0), 8000
    rows = np.concatenate([random.permutation(n) // 6 + i * (n // 6 + 1) for i in range(3)])
    h = sparse.coo_array((np.ones(3 * n), (rows, np.tile(np.arange(n), 3))))
    code = ldpc.matrix_code(h)
    assert code.k == n - h.shape[0] + 2  # Each third of the rows adds up to all ones.
    bits = payload(code, 3)
    out = ldpc.decode(code, noisy_llr(ldpc.encode(code, bits), 0.75))
    assert (out.bits == bits).all()
    assert (out.iterations > 2).all()


def test_every_kind_of_array_gives_the_same_code():
    h = np.array([[1, 1, 0, 1, 0], [0, 1, 1, 0, 1]])
    stored_zero = sparse.csr_array(([1, 0, 1, 1, 1, 1, 1], [3, 2, 0, 1, 1, 2, 4], [0, 4, 7]))
    forms = [h.tolist(), h == 1, h.astype(">f2"), np.asfortranarray(h), sparse.csc_matrix(h)]
    assert {ldpc.matrix_code(form) for form in [*forms, stored_zero]} == {ldpc.matrix_code(h)}
    assert stored_zero.nnz == 7
    assert ldpc.matrix_code(h).info_positions.tolist() == [0, 1, 2]


def test_qc_shifts_go_to_the_right():
    code = ldpc.qc_code([[1, 0, -1]], 3)
    assert code.parity_check.toarray()[0].tolist() == [0, 1, 0, 1, 0, 0, 0, 0, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ldpc.matrix_code([1, 1, 0]), r"shape \(3,\)"),
        (lambda: ldpc.matrix_code("h.alist"), "real numbers"),
        (lambda: ldpc.matrix_code([[1, -1, 2]]), "value -1.*qc_code"),
        (lambda: ldpc.matrix_code([[1, np.nan, 1]]), "value nan"),
        (lambda: ldpc.matrix_code(np.zeros((2, 4))), "no ones"),
        (lambda: ldpc.matrix_code([[1, 0], [0, 1], [1, 1]]), "k=0.*transposed"),
        (lambda: ldpc.matrix_code(sparse.coo_array((10**9, 10**9))), "262,144"),
        (lambda: ldpc.matrix_code(np.ones((2100, 2100), bool)), "4,410,000 ones"),
        (lambda: ldpc.matrix_code([[1, 1, 1]], punctured=[3]), "punctured"),
        (lambda: ldpc.matrix_code([[1, 1, 1]], punctured=[True, False, False]), "punctured"),
        (lambda: ldpc.matrix_code([[1, 1]], punctured=[0, 1]), "leave some"),
        (lambda: ldpc.matrix_code(np.ones((9000, 3))), "dense elimination"),
        (lambda: ldpc.qc_code([[0, 4]], 4), "shift 4"),
        (lambda: ldpc.qc_code([[0, 0.5]], 4), "shift 0.5"),
        (lambda: ldpc.qc_code([[0, 0]], 200_000), "400,000 columns"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
