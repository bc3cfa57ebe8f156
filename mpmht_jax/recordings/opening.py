"""Open an array of numbers whatever its format."""

import math
import os
import warnings
from typing import NamedTuple

import numpy as np

from ldpc.runtime.arrayfiles.formats import MATLAB_READERS, find_reader, read_array
from ldpc.runtime.arrayfiles.variables import HALVES, Wanted, check_variable, scratch_file
from ldpc.runtime.checks import user_path


class LabelledArray(NamedTuple):
    """A numeric array, the words that name it in messages, and whether MATLAB shaped it."""

    array: np.ndarray
    label: str
    matlab: bool = False


def open_array(
    path: str | os.PathLike[str], variable: str | None = None, usual: str | None = None
) -> LabelledArray:
    """Open `variable`; without it, the file's only array, or else the one called `usual`.

    `RE+IM` joins two variables as the real and the imaginary part.
    """
    check_variable(variable)
    try:
        return _opened(path, variable, usual)
    except ValueError:
        if variable is None or variable.count("+") != 1:
            raise
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is read alone")
        real, imaginary = (_opened(path, name.strip(), None) for name in variable.split("+"))
    _warn_if_swapped(*variable.lower().split("+"))
    kinds = {part.array.dtype.kind for part in (real, imaginary)}
    if "c" in kinds or real.array.shape != imaginary.array.shape:
        found = (f"{x.label} is {x.array.dtype}{list(x.array.shape)}" for x in (real, imaginary))
        raise ValueError(f"{' and '.join(found)}; join two real arrays of the same shape")
    dtype = np.result_type(real.array, imaginary.array, np.complex64)
    joined = scratch_array(real.array.shape, dtype)
    joined.real, joined.imag = real.array, imaginary.array
    return LabelledArray(joined, f"{os.fspath(path)}:{variable}", real.matlab)


def scratch_array(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array in a temporary file, which may be larger than memory."""
    with scratch_file(math.prod(shape) * dtype.itemsize) as scratch:
        return np.memmap(scratch, dtype, "w+", shape=shape)


def _warn_if_swapped(first: str, second: str) -> None:
    if any(first.replace(im, re) == second for re, im in HALVES if (re, im) != ("i", "q")):
        warnings.warn(
            f"{first} is read as the real part and {second} as the imaginary one; name the real "
            "part first",
            stacklevel=3,
        )


def _opened(path: str | os.PathLike[str], variable: str | None, usual: str | None) -> LabelledArray:
    label = os.fspath(path) + ("" if variable is None else f":{variable}")
    with open(user_path(path), "rb") as file:
        try:
            if (reader := find_reader(file)) is None:
                raise ValueError(_why_unreadable(file.read(2)))
            array = read_array(reader, file, Wanted(variable, usual))
        except ValueError as error:
            raise ValueError(f"cannot read {os.fspath(path)}: {error}") from error.__cause__
    return checked_array(array, label, matlab=reader in MATLAB_READERS)


def checked_array(array: np.ndarray, label: str, matlab: bool = False) -> LabelledArray:
    """Require at least one number."""
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{label} holds {array.dtype}; give real or complex numbers")
    if array.size == 0:
        raise ValueError(f"{label} is empty, with shape {array.shape}")
    return LabelledArray(array, label, matlab)


def _why_unreadable(start: bytes) -> str:
    if not start:
        return "it is empty"
    if start in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        return (
            "it holds pickled Python objects, which are never loaded because they can run code; "
            "save the array with numpy.save"
        )
    return (
        "it is not a whole .npy, .npz, HDF5 or MATLAB (version 5 to 7.3) file; save it with "
        "numpy.save, or with save -v7 in MATLAB or Octave"
    )
