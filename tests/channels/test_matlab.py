"""Arrays among and inside MATLAB's other classes."""

import struct
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles.array_files import MATLAB, WRITERS, cell, gaussian

from mpmht_jax.channels.recordings.opening import open_array

H = gaussian((6, 3, 2))
SITES = np.zeros((2, 3), [("name", object), ("H", object)])
for row, column in np.ndindex(2, 3):
    SITES[row, column] = "site", H[row + 2 * column]
RAYS = {
    "s": {"note": "text", "H": H},
    "c": cell({"user": cell("none", {"channel": H[0]}, {"channel": H[1]})}, H[2]),
    "sites": SITES,
}


@pytest.fixture(params=MATLAB)
def rays(request, tmp_path):
    WRITERS[request.param](tmp_path / "rays", RAYS)
    return tmp_path / "rays"


def test_expressions_mean_what_they_do_in_matlab(rays):
    wanted = {"s.H": H, "s(1).H": H, "c{1}.user{3}.channel": H[1], "c{1, 2}": H[2]}
    wanted |= {"sites(4).H": H[3], "sites(1,3).H": H[4], "sites(2,1,1).H": H[1]}
    for expression, array in wanted.items():
        np.testing.assert_array_equal(open_array(rays, expression).array, array, strict=True)


def test_a_wrong_expression_gets_the_way_on(rays):
    messages = {
        "s": r"class struct.*s\.H",
        "s.h": r"no field 'h'.*s\.H",
        "s.note": "class char",
        "s{1}": "cannot follow 's'",
        "s.H(1)": "cannot follow 's.H'",
        "c.user": r"c\{1\} to c\{2\}",
        "c{0}": "0 is no index, counting from 1",
        "c{3}": "3 is no index",
        "sites.H": r"an index is needed.*sites\(1\)\.H",
        "sites(3,1).H": "3,1 is no index",
    }
    for expression, message in messages.items():
        with pytest.raises(ValueError, match=message):
            open_array(rays, expression)


def element(kind, *parts):
    data = b"".join(parts)
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(number, *parts):
    return element(14, element(6, struct.pack("<II", number, 0)), *parts)


@pytest.mark.parametrize("packed", [False, True])
def test_objects_beside_an_array_are_passed_over(tmp_path, packed):
    shape = element(5, struct.pack("<ii", 8, 1))
    innards = matrix(9, shape, element(1), element(2, bytes(8)))
    table = matrix(17, *(element(1, word) for word in (b"log", b"MCOS", b"table")), innards)
    if packed:
        table = struct.pack("<II", 15, len(zlib.compress(table))) + zlib.compress(table)
    scipy.io.savemat(path := tmp_path / "a.mat", {"H": H, "note": "text"})
    whole = path.read_bytes()
    path.write_bytes(whole[:128] + table + whole[128:] + innards)
    for name in ("H", None):
        np.testing.assert_array_equal(open_array(path, name).array, H)
    with pytest.raises(ValueError, match="no variable 'log'; name one of 'H'"):
        open_array(path, "log")


def test_the_handle_of_an_object_does_not_pass_for_numbers(tmp_path):
    WRITERS["mat73"](path := tmp_path / "a.mat", {"H": H, "log": np.ones(6, "u4")})
    with h5py.File(path, "r+") as file:
        file["log"].attrs.update(MATLAB_class=np.bytes_("table"), MATLAB_object_decode=3)
    np.testing.assert_array_equal(open_array(path).array, H)
    with pytest.raises(ValueError, match="class table"):
        open_array(path, "log")


@settings(max_examples=200)
@given(st.integers(128, 900), st.sampled_from([0, 8, 14, 19, 200, 255]))
def test_a_damaged_byte_never_ends_the_process(tmp_path_factory, place, byte):
    path = tmp_path_factory.getbasetemp() / "damaged.mat"
    scipy.io.savemat(path, {"c": RAYS["c"]})
    content = bytearray(path.read_bytes())
    content[place % len(content)] = byte
    path.write_bytes(content)
    try:
        array = open_array(path, "c{1}.user{3}.channel").array
    except ValueError as error:
        assert "damaged.mat" in str(error)  # noqa: PT017
    else:
        assert array.size == H[1].size
