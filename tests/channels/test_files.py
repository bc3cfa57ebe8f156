import pickle
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from oracles.array_files import WRITERS, gaussian, save_hdf5, save_mat73

from mpmht_jax.channels.recordings.opening import LabelledArray, open_array
from mpmht_jax.channels.recordings.stack import Stack

H = 1e-6 * gaussian((5, 3, 2))
KINDS = {
    "double": H,
    "single": H.astype("c8"),
    "big-endian": H.astype(">c16"),
    "fortran": np.asfortranarray(H),
    "real": H.real,
    "integer": (1e8 * H.real).astype("i2"),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_every_format_gives_back_the_array_whatever_its_name(tmp_path, writer):
    path = tmp_path / "mesure été.dat"
    for array in KINDS.values():
        WRITERS[writer](path, {"other": np.ones((1, 2)), "H": array})
        np.testing.assert_array_equal(open_array(path, "H").array, array, strict=False)


@pytest.mark.parametrize("kind", KINDS)
def test_npy_files(tmp_path, kind):
    np.save(tmp_path / "h.npy", KINDS[kind])
    np.testing.assert_array_equal(open_array(tmp_path / "h.npy").array, KINDS[kind])


@pytest.mark.parametrize("record", ["imag,real", "re,im"])
@pytest.mark.parametrize("part", ["i2", "f4"])
def test_complex_records_go_by_name_and_groups_by_path(tmp_path, record, part):
    values = np.zeros(2, [(name, part) for name in record.split(",")])
    values[max(values.dtype.names)], values[min(values.dtype.names)] = [1, 2], [3, -4]
    save_hdf5(tmp_path / "a.h5", {"site/h": values, "site/g": values})
    assert open_array(tmp_path / "a.h5", "/site/h").array.tolist() == [1 + 3j, 2 - 4j]


@pytest.mark.parametrize("writer", [name for name in WRITERS if name not in ("mat5", "mat7")])
def test_a_file_is_read_in_far_less_memory_than_it_takes(tmp_path, writer):
    array = np.ones((1 << 19, 2, 2), complex)
    WRITERS[writer](tmp_path / "big", {"h": array})
    tracemalloc.start()
    stack = Stack(open_array(tmp_path / "big"), "nrt", "axes", "n", "rt")
    last = stack.take(np.array([len(stack) - 1]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert last.sum() == 4
    assert peak < array.nbytes / 3


@given(st.permutations(range(5)), st.integers(0, 19))
def test_any_axis_order_gives_the_same_items(order, number):
    h = gaussian((4, 5, 3, 2))
    array = np.stack([h.real, h.imag], -1).transpose(order)
    axes = "".join("nfrtc"[axis] for axis in order)
    stack = Stack(LabelledArray(array, "h"), axes, "axes", "nf", "rt")
    np.testing.assert_array_equal(stack.take(np.array([number]))[0], h[divmod(number, 5)])


def test_repeated_letters_merge_and_matlab_may_drop_trailing_axes():
    h = gaussian((7, 4, 2, 3))
    merged = Stack(LabelledArray(h, "h"), "nrtt", "axes", "n", "rt")
    np.testing.assert_array_equal(merged.take(np.arange(7)), h.reshape(7, 4, 6))
    single = Stack(LabelledArray(h[0, 0], "h", matlab=True), "rtn", "axes", "n", "rt")
    np.testing.assert_array_equal(single.take(np.arange(1)), h[0, :1])


@pytest.mark.parametrize("writer", WRITERS)
def test_a_variable_is_never_guessed(tmp_path, writer):
    WRITERS[writer](tmp_path / "a", {"H": H, "G": H})
    with pytest.raises(ValueError, match=r"several variables: .*'H' \(5, 3, 2\)"):
        open_array(tmp_path / "a")
    with pytest.raises(ValueError, match=r"no variable 'h' \(did you mean 'H'"):
        open_array(tmp_path / "a", "h")


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


@pytest.mark.parametrize(
    "save", [np.save, np.savez, np.savez_compressed, lambda file, a: pickle.dump(a, file)]
)
def test_pickles_are_refused(tmp_path, save):
    with open(tmp_path / "a", "wb") as file:
        save(file, np.array([Trap()]))
    with pytest.raises(ValueError, match="pickled Python objects"):
        open_array(tmp_path / "a")


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({"field": H}, "class struct"),
        ("text", "class char"),
        (np.array([H, "a"], object), "class cell"),
        (scipy.sparse.eye(3).tocsc(), "class sparse"),
        (np.zeros((0, 3)), "is empty"),
    ],
)
def test_matlab_variables_that_are_no_arrays(tmp_path, value, message):
    scipy.io.savemat(tmp_path / "a.mat", {"H": value})
    with pytest.raises(ValueError, match=message):
        open_array(tmp_path / "a.mat")


def test_hdf5_variables_that_would_pass_for_numbers(tmp_path):
    save_mat73(tmp_path / "a.mat", {"text": np.array([72, 105], "u2"), "none": np.array([0, 3])})
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        file["text"].attrs["MATLAB_class"] = np.bytes_("char")
        file["none"].attrs["MATLAB_empty"] = 1
        file.create_dataset("unwritten", (4, 4), float)
        file.create_group("group")
    causes = {"text": "char", "none": "is empty", "unwritten": "no data", "group": "struct"}
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=cause):
            open_array(tmp_path / "a.mat", name)


def test_a_npy_file_must_have_the_length_that_its_header_claims(tmp_path):
    np.save(tmp_path / "a.npy", H)
    whole = (tmp_path / "a.npy").read_bytes()
    huge = whole.replace(b"(5, 3, 2), }" + b" " * 12, b"(5000000000000, 3, 2), }")
    causes = {whole[:-1]: "cut short", huge: "cut short", whole * 2: "more data", b"": "is empty"}
    for content, cause in (causes | {b"1,2\n3,4\n": "not a whole .npy"}).items():
        (tmp_path / "a.npy").write_bytes(content)
        with pytest.raises(ValueError, match=rf"a\.npy: .*{cause}"):
            open_array(tmp_path / "a.npy")


@pytest.mark.parametrize("writer", WRITERS)
def test_a_file_cut_anywhere_gives_an_error(tmp_path, writer):
    WRITERS[writer](tmp_path / "a", {"H": H})
    whole = (tmp_path / "a").read_bytes()
    for length in np.linspace(0, len(whole) - 30, 25, dtype=int):
        (tmp_path / "b").write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cannot read"):
            open_array(tmp_path / "b")


def test_a_flipped_bit_fails_the_checksum_of_an_archive(tmp_path):
    np.savez(tmp_path / "a.npz", H=np.ones(10_000))
    content = bytearray((tmp_path / "a.npz").read_bytes())
    content[60_000] ^= 1
    (tmp_path / "a.npz").write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        open_array(tmp_path / "a.npz")


@pytest.mark.parametrize("options", [{}, {"compression": "gzip"}, {"fillvalue": 1.0}])
def test_chunks_that_were_never_written_do_not_pass_for_outages(tmp_path, options):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("part", (25, 2), float, chunks=(10, 2), **options)[:20] = 1
        file.create_dataset("zeros", (25, 2), float, chunks=(10, 2), **options)[:] = 0
    with pytest.raises(ValueError, match="only 2 of the 3 chunks"):
        open_array(tmp_path / "a.h5", "part")
    assert open_array(tmp_path / "a.h5", "zeros").array.tolist() == [[0, 0]] * 25


def test_raw_data_in_a_second_file_must_be_whole(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("h", (10,), float, external=str(tmp_path / "raw"))[:5] = 1
    with pytest.raises(ValueError, match="only 40 of the 80 bytes"):
        open_array(tmp_path / "a.h5")
