"""The forms, other than alist and .qc, in which people keep parity-check matrices."""

import struct
from functools import partial

import h5py
import numpy as np
import pytest
import scipy.io
from oracles.array_files import MATLAB, WRITERS, cell
from scipy import sparse

import ldpc
from mpmht_jax.cli.links import parse_code

H = np.array([[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]])
CODE = ldpc.matrix_code(H)
BASE = np.array([[1, 13, 0, -1], [7, 4, 5, 0]])
LIFTED = np.block([[np.roll(np.eye(5), shift, 1) * (shift >= 0) for shift in row] for row in BASE])
MARKET = "%%MatrixMarket matrix coordinate integer general\n% note\n2 3 3\n1 1 1\n1 2 1\n2 3 1\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "h"


@pytest.mark.parametrize("writer", WRITERS)
def test_dense_arrays(path, writer):
    for matrix in (H.astype(float), H.astype(bool)):
        WRITERS[writer](path, {"n": np.array([[7]]), "H": matrix, "Ht": matrix.T})
        assert ldpc.read_code(path) == CODE
        assert ldpc.read_code(path, True, variable="Ht") == CODE


@pytest.mark.parametrize("writer", MATLAB)
def test_sparse_matlab_matrices_anywhere_in_a_file(path, writer):
    for kind in (float, bool):
        WRITERS[writer](path, {"codes": cell("text", {"H": sparse.csc_array(H.astype(kind))})})
        assert ldpc.read_code(path, variable="codes{2}.H") == CODE
    assert parse_code(f"{path}:codes{{2}}.H") == CODE


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipy_archives(tmp_path, form):
    sparse.save_npz(tmp_path / "h.npz", sparse.coo_array(H).asformat(form))
    assert ldpc.read_code(tmp_path / "h.npz") == CODE


@pytest.mark.parametrize(
    ("matrix", "field"),
    [(H, None), (sparse.coo_array(H), "real"), (sparse.coo_array(H), "pattern")],
)
def test_matrix_market(tmp_path, matrix, field):
    scipy.io.mmwrite(path := tmp_path / "h.mtx", matrix, field=field)
    assert ldpc.read_code(path) == CODE
    path.write_text(path.read_text(), "utf-16", newline="\r\n")
    assert ldpc.read_code(path) == CODE


@pytest.mark.parametrize(
    ("rows", "starts"), [([0, 9], [0, 1, 2]), ([0, 1], [0, 10**8, 2]), ([0, 1], [0, 10**8, 0])]
)
def test_sparse_indices_outside_the_matrix(tmp_path, rows, starts):
    np.savez(tmp_path / "a", format="csc", shape=(2, 2), data=[1, 1], indices=rows, indptr=starts)
    WRITERS["mat73"](tmp_path / "b", {"H": sparse.eye_array(2)})
    with h5py.File(tmp_path / "b", "r+") as file:
        file["H/ir"][:], file["H/jc"][:] = rows, starts
    WRITERS["mat5"](tmp_path / "c", {"H": sparse.eye_array(2)})
    good, bad = (
        struct.pack("=4i5i", 5, 8, *r, 5, 12, *s) for r, s in (([0, 1], [0, 1, 2]), (rows, starts))
    )
    (tmp_path / "c").write_bytes((tmp_path / "c").read_bytes().replace(good, bad))
    for name in ("a.npz", "b", "c"):
        with pytest.raises(ValueError, match=r"points outside|exceeds"):
            ldpc.read_code(tmp_path / name)


@pytest.mark.parametrize("writer", WRITERS)
def test_a_small_file_may_not_unpack_without_limit(path, writer, monkeypatch):
    monkeypatch.setattr("ldpc.files.reader.MAX_UNPACKED_BYTES", 500)
    WRITERS[writer](path, {"H": np.ones((30, 40))})
    with pytest.raises(ValueError, match="limit of 500 bytes"):
        ldpc.read_code(path)


@pytest.mark.parametrize(
    "text",
    [
        "1 13 0 -1\n7 4 5 0\n",
        "1\t13\t0\t–\n7\t4\t5\t0\n",
        "1,13,0,−1; 7,4,5,0;",
        "1,00;13,00;0,00;-1,00\n7,00;4,00;5,00;0,00\n",
        "4 2 5\n1 3 0 -1\n2 4 0 0\n",
    ],
)
def test_shifts_are_taken_modulo_the_lifting(path, text):
    path.write_text(text, "utf-8")
    code = ldpc.read_code(path, lifting=5)
    np.testing.assert_array_equal(code.parity_check.toarray(), LIFTED)
    assert code.lifting == 5
    assert parse_code(f"{path}:Lifting=5") == code


def test_shifts_in_an_array_file(path):
    WRITERS["mat7"](path, {"base": BASE.astype("i1")})
    np.testing.assert_array_equal(ldpc.read_code(path, lifting=5).parity_check.toarray(), LIFTED)
    with pytest.raises(ValueError, match="with its lifting"):
        ldpc.read_code(path)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1 3 0 -1\n2 4 0 0\n", {}, "needs its lifting"),
        ("0 0 0 0\n0 2 4 1\n", {}, "needs its lifting"),
        ("4 2 1\n0 2 4\n", {}, "needs its lifting"),
        ("4 2 5\n1 3 0 -1\n2 4 0 0\n", {"lifting": 7}, "line 1: .*Z=7"),
        ("1 3 0 -1\n2 4 0\n", {"lifting": 5}, "line 2: 3 numbers"),
        ("1 3 0 -2\n", {"lifting": 5}, "-2 is not a shift"),
        ("1,3,,0\n,4,0,2\n", {"lifting": 5}, "line 2: its empty cells .* with -1"),
        ("1;1;;1\n1;;1;1\n", {}, "line 2: its empty cells .* with 0"),
        ("1 1 0\n", {"variable": "H"}, "one unnamed matrix"),
        (MARKET.replace("2 3 1", "2 3 1.5"), {}, "line 6: '1.5'"),
        (MARKET.replace("2 3 1", "2 3 1 1"), {}, "line 6: 4 numbers"),
        (MARKET.replace("2 3 1", "3 3 1"), {}, "indices from 1"),
        (MARKET.replace("2 3 1", "1 1 1"), {}, "the value 2"),
        (MARKET.replace("2 3 1\n", ""), {}, "3 entries are announced, but 2"),
        (MARKET.replace("2 3 3", "2 3000000000 3"), {}, "3,000,000,000 columns"),
        (MARKET.replace("general", "symmetric"), {}, "not square"),
        (MARKET.replace("general", "skew-symmetric"), {}, "'general' or 'symmetric'"),
        (MARKET, {"lifting": 5}, "shift 0 from no block"),
    ],
)
def test_nothing_is_read_as_another_matrix(path, text, options, message):
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        ldpc.read_code(path, **options)


def test_a_transposed_matrix_with_dependent_checks_is_not_guessed(path):
    random, band = np.random.default_rng(0), np.kron(np.eye(10), np.ones((1, 6)))
    gallager = np.vstack([band[:, random.permutation(60)] for _ in range(3)])
    np.savetxt(path, gallager.T)
    for read in (partial(ldpc.read_code, path), partial(ldpc.matrix_code, gallager.T)):
        with pytest.raises(ValueError, match=r"transposed=True .* transposed=False"):
            read()
        # Each band's checks add up to the same word, so two of them depend on the others.
        assert [read(transposed=x).k for x in (True, False)] == [32, 2]
    assert parse_code(f"{path}:transposed=true") == ldpc.matrix_code(gallager)


def test_a_tall_table_of_shifts_is_not_guessed(path):
    np.savetxt(path, BASE.T)
    with pytest.raises(ValueError, match="4 rows and 2 columns leave open"):
        ldpc.read_code(path, lifting=5)
    np.testing.assert_array_equal(
        ldpc.read_code(path, True, lifting=5).parity_check.toarray(), LIFTED
    )


@pytest.mark.parametrize(
    ("text", "where"),
    [
        ("0 1 2 3\n1 3 0 -1\n4 4 0 0\n2 0 1 2\n", "row"),
        ("row a b c d\n1 1 3 0 -1\n2 4 4 0 0\n3 2 0 1 2\n", "column"),
        ("0 0 1 2 3\n0 1 3 0 -1\n1 4 4 0 0\n2 2 0 1 2\n", "row and column"),
    ],
)
def test_numbers_round_a_table_are_not_taken_for_shifts(path, text, where):
    path.write_text(text)
    with pytest.raises(ValueError, match=f"in its first {where}; give numbered=True"):
        ldpc.read_code(path, lifting=5)
    meant = ldpc.qc_code([[1, 3, 0, -1], [4, 4, 0, 0], [2, 0, 1, 2]], 5)
    assert parse_code(f"{path}:lifting=5:numbered=true") == meant


def test_shifts_may_count_up(path):
    np.savetxt(path, base := np.outer([1, 2], range(5)) % 5)
    assert parse_code(f"{path}:lifting=5:numbered=false") == ldpc.qc_code(base, 5)
