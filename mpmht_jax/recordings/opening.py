"""Open an array whatever its format, which is told by the file's first bytes and not its name."""

import os
from collections.abc import Callable
from typing import BinaryIO, NamedTuple

import numpy as np

from mpmht_jax.recordings.matlab_files import read_hdf5, read_mat, read_mat73
from mpmht_jax.recordings.numpy_files import read_npy, read_npz
from mpmht_jax.recordings.variables import Wanted

_HDF5 = b"\x89HDF\r\n\x1a\n"


class Stored(NamedTuple):
    """A numeric array, the words that name it in messages, and whether MATLAB shaped it."""

    array: np.ndarray
    label: str
    matlab: bool = False


def open_array(
    path: str | os.PathLike[str], variable: str | None = None, usual: str | None = None
) -> Stored:
    """Open `variable`; without it, the file's only array, or else the one called `usual`."""
    label = os.fspath(path) + ("" if variable is None else f":{variable}")
    with open(os.path.expanduser(path), "rb") as file:
        try:
            reader = _reader(file.read(520))
            file.seek(0)
            array = reader(file, Wanted(variable, usual))
        except ValueError as error:
            raise ValueError(f"cannot read {os.fspath(path)}: {error}") from None
        except Exception as error:
            # zipfile, zlib, SciPy and HDF5 each have their own ways to fail on damaged bytes.
            raise ValueError(
                f"cannot read {os.fspath(path)}: it is damaged or cut short "
                f"({type(error).__name__}: {error}); copy or save it again"
            ) from error
    return checked_array(array, label, matlab=reader in (read_mat, read_mat73))


def checked_array(array: np.ndarray, label: str, matlab: bool = False) -> Stored:
    """Require at least one number."""
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{label} holds {array.dtype}; give real or complex numbers")
    if array.size == 0:
        raise ValueError(f"{label} is empty, with shape {array.shape}")
    return Stored(array, label, matlab)


def _reader(start: bytes) -> Callable[[BinaryIO, Wanted], np.ndarray]:
    if start.startswith(b"\x93NUMPY"):
        return read_npy
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_npz
    if start.startswith(_HDF5):
        return read_hdf5
    if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return read_mat
    if start[512:] == _HDF5:
        return read_mat73 if start.startswith(b"MATLAB") else read_hdf5
    if not start:
        raise ValueError("it is empty")
    if start[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        raise ValueError(
            "it holds pickled Python objects, which are never loaded because they can run code; "
            "save the array with numpy.save"
        )
    raise ValueError(
        "it is not a whole .npy, .npz, HDF5 or MATLAB (version 5 to 7.3) file; save it with "
        "numpy.save, or with save -v7 in MATLAB or Octave"
    )
