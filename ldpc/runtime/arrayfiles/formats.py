"""Tell an array file's format by its first bytes, and not by its name."""

from collections.abc import Callable
from typing import Any, BinaryIO

from scipy import sparse

from ldpc.runtime.arrayfiles.matlab5 import read_mat5
from ldpc.runtime.arrayfiles.numpy_files import read_npy, read_npz
from ldpc.runtime.arrayfiles.variables import Wanted

Reader = Callable[[BinaryIO, Wanted], Any]

_HDF5 = b"\x89HDF\r\n\x1a\n"


def find_reader(file: BinaryIO) -> Reader | None:
    """The reader for `file`; None if it is no array file."""
    start = file.read(520)
    file.seek(0)
    if start.startswith(b"\x93NUMPY"):
        return read_npy
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_npz
    if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return read_mat5
    if _HDF5 not in (start[:8], start[512:]):
        return None
    from ldpc.runtime.arrayfiles.hdf5_files import read_hdf5
    from ldpc.runtime.arrayfiles.matlab73 import read_mat73

    return read_mat73 if start.startswith(b"MATLAB") else read_hdf5


def is_matlabs(reader: Reader | None) -> bool:
    """Whether `reader` is for a .mat file."""
    return reader is not None and reader.__name__.startswith("read_mat")


def read_array(reader: Reader, file: BinaryIO, wanted: Wanted) -> Any:
    """Call `reader`, and turn each of its failures into a ValueError."""
    try:
        array = reader(file, wanted)
        # Of SciPy's formats, only this one checks that its indices lie inside the matrix.
        return sparse.coo_array(array.tocoo()) if sparse.issparse(array) else array
    except ValueError:
        raise
    except Exception as error:
        # zipfile, zlib, SciPy and HDF5 each have their own ways to fail on damaged bytes.
        raise ValueError(
            f"it is damaged or cut short ({type(error).__name__}: {error}); copy or save it again"
        ) from error
