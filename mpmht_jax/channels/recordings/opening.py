"""Open an array of numbers whatever its format."""

import os
from typing import BinaryIO, NamedTuple

import numpy as np

from ldpc.runtime.arrayfiles.formats import Reader, find_reader, is_matlabs, read_array
from ldpc.runtime.arrayfiles.variables import (
    HalfError,
    Wanted,
    are_halves,
    check_variable,
    scratch_array,
)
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

    `RE+IM` joins two variables, in the order that their names tell. `A+j*B` joins them whatever
    they are called, and `A+0` is a real array that is only named like a half.
    """
    check_variable(variable)
    if variable is None:
        return _whole_file(path, usual)
    try:
        return _opened(path, Wanted(variable, usual, alone=False))
    except ValueError:
        if variable.count("+") != 1:
            raise
    first, second = (name.strip() for name in variable.split("+"))
    if second == "0":
        return _opened(path, Wanted(first, None))
    real, imaginary = (_opened(path, Wanted(name, None)) for name in _in_order(first, second))
    kinds = {part.array.dtype.kind for part in (real, imaginary)}
    if "c" in kinds or real.array.shape != imaginary.array.shape:
        found = (f"{x.label} is {x.array.dtype}{list(x.array.shape)}" for x in (real, imaginary))
        raise ValueError(f"{' and '.join(found)}; join two real arrays of the same shape")
    dtype = np.result_type(real.array, imaginary.array, np.complex64)
    joined = scratch_array(real.array.shape, dtype)
    joined.real, joined.imag = real.array, imaginary.array
    return LabelledArray(joined, f"{os.fspath(path)}:{variable}", real.matlab)


def _in_order(first: str, second: str) -> tuple[str, str]:
    """The names of the real and the imaginary part."""
    if second.startswith("j*"):
        return first, second.removeprefix("j*")
    if not are_halves(second, first):
        return first, second
    if first.lower().count("q") > second.lower().count("q"):  # Some radios do swap I and Q.
        raise ValueError(
            f"{first}+{second} has the quadrature part first; write {second}+{first}, or "
            f"{first}+j*{second} to swap the two"
        )
    return second, first


def _whole_file(path: str | os.PathLike[str], usual: str | None) -> LabelledArray:
    """The file's one array, unless the file beside it holds the other half."""
    found, file = _opened(path, Wanted(None, usual)), user_path(path)
    for twin in () if found.array.dtype.kind == "c" else file.parent.glob(f"*{file.suffix}"):
        if are_halves(file.stem, twin.stem) or are_halves(twin.stem, file.stem):
            raise ValueError(
                f"{found.label} is one half of a complex array, with {twin.name}; save both in "
                "one file, or rename it if it is real and whole"
            )
    return found


def _opened(path: str | os.PathLike[str], wanted: Wanted) -> LabelledArray:
    label = os.fspath(path) + ("" if wanted.name is None else f":{wanted.name}")
    with open(user_path(path), "rb") as file:
        try:
            if (reader := find_reader(file)) is None:
                raise ValueError(_why_unreadable(file.read(2)))
            array = _read(reader, file, wanted)
        except ValueError as error:
            raise ValueError(f"cannot read {os.fspath(path)}: {error}") from error.__cause__
    return checked_array(array, label, matlab=is_matlabs(reader))


def _read(reader: Reader, file: BinaryIO, wanted: Wanted) -> np.ndarray:
    """A complex array is whole, whatever it is called."""
    try:
        return read_array(reader, file, wanted)
    except HalfError:
        array = read_array(reader, file, wanted._replace(alone=True))
        if array.dtype.kind != "c":
            raise
        return array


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
