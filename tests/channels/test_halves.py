"""Complex arrays that are stored as two real ones."""

import re

import numpy as np
import pytest
from oracles.array_files import MATLAB, WRITERS

from mpmht_jax.channels.recordings.opening import open_array
from mpmht_jax.core.catalogues import parse_channel

H = np.random.default_rng(0).normal(size=(3, 2, 2, 2)) @ [1, 1j]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "h"


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(("real", "imag"), [("sig_r", "sig_i"), ("ReH", "ImH"), ("real", "imag")])
def test_a_half_is_refused_and_the_names_tell_the_order(path, writer, real, imag):
    WRITERS[writer](path, {real: H.real, imag: H.imag, "other": abs(H)})
    for half in (real, imag):
        with pytest.raises(ValueError, match=re.escape(f"as {real}+{imag}, or write {half}+0")):
            open_array(path, half)
    meant = {f"{real}+{imag}": H, f"{imag}+{real}": H, f"{imag}+j*{real}": 1j * H.conj()}
    for variable, array in (meant | {f"{imag}+0": H.imag, "other": abs(H)}).items():
        np.testing.assert_array_equal(open_array(path, variable).array, array)


@pytest.mark.parametrize("writer", MATLAB)
def test_halves_in_structs(path, writer):
    arrays = {"H": {"re": H.real, "im": H.imag}, "re": {"G": H.real}, "im": {"G": H.imag}}
    WRITERS[writer](path, arrays)
    for half, both in (("H.im", "H.re+H.im"), ("re.G", "re.G+im.G")):
        with pytest.raises(ValueError, match=re.escape(both)):
            open_array(path, half)
        np.testing.assert_array_equal(open_array(path, both).array, H)


@pytest.mark.parametrize("writer", WRITERS)
def test_complex_arrays_are_no_halves(path, writer):
    WRITERS[writer](path, {"H_r": H, "H_i": 2 * H})
    np.testing.assert_array_equal(open_array(path, "H_i").array, 2 * H)


def test_i_and_q_are_swapped_only_on_request(tmp_path):
    np.savez(tmp_path / "h.npz", I=H.imag, Q=H.real, H=H)

    def channel(variable):
        return parse_channel(f"recorded:{tmp_path}/h.npz:{variable}:nrt:mean")

    with pytest.raises(ValueError, match=re.escape("write I+Q, or Q+j*I")):
        channel("Q+I")
    assert channel("Q+j*I") == channel("H")


def test_halves_in_two_files(tmp_path):
    np.save(tmp_path / "h_real.npy", H.real)
    np.testing.assert_array_equal(open_array(tmp_path / "h_real.npy").array, H.real)
    np.save(tmp_path / "h_imag.npy", H.imag)
    with pytest.raises(ValueError, match=r"one half of a complex array, with h_imag\.npy"):
        open_array(tmp_path / "h_real.npy")
