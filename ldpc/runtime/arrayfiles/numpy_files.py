"""NumPy's .npy and .npz files. Nothing here unpickles."""

import math
import os
import shutil
import zipfile
from typing import IO, Any, Literal, NamedTuple

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from ldpc.runtime.arrayfiles.variables import Wanted, check_starts, scratch_file


class _Header(NamedTuple):
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype


def read_npy(file: IO[bytes], wanted: Wanted) -> np.ndarray:
    """Map the array of a .npy file."""
    if wanted.name is not None:
        raise ValueError(
            f"a .npy file holds one unnamed array and no variable {wanted.name!r}; give each "
            "array as its own file, without a name"
        )
    return _map(file, os.fstat(file.fileno()).st_size)


def read_npz(file: IO[bytes], wanted: Wanted) -> Any:
    """Map one array of a .npz file, from a temporary copy."""
    with zipfile.ZipFile(file) as archive:
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        if not members:
            raise ValueError("it is a zip archive without .npy arrays; save with numpy.savez")
        shapes = {}
        for name, member in members.items():
            with archive.open(member) as stream:
                shapes[name] = _header(stream).shape
        if wanted.matrix and wanted.name is None and {"format", "shape", "data"} <= set(members):
            wanted.check_size(sum(member.file_size for member in members.values()))
            return _sparse(file, wanted)
        member = members[wanted.choose(shapes)]
        wanted.check_size(member.file_size)
        with archive.open(member) as stream, scratch_file(member.file_size) as scratch:
            shutil.copyfileobj(stream, scratch)
            size = scratch.tell()
            scratch.seek(0)
            return _map(scratch, size)


def _sparse(file: IO[bytes], wanted: Wanted) -> Any:
    file.seek(0)
    matrix = sparse.load_npz(file)
    wanted.check_size(8 * max(matrix.shape))  # Converting it takes an index for each row.
    if hasattr(matrix, "indptr"):
        check_starts(matrix.indptr, len(matrix.indices))
    return matrix


def _header(stream: IO[bytes]) -> _Header:
    first = npy.read_magic(stream) == (1, 0)
    return _Header(*(npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream))


def _map(file: IO[bytes], end: int) -> np.ndarray:
    """Map the .npy data that run from the file's position to the offset `end`."""
    shape, fortran, dtype = _header(file)
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled Python objects, which are never loaded because they can run code; "
            "save a plain numeric array"
        )
    start, size = file.tell(), math.prod(shape) * dtype.itemsize
    if start + size != end:
        cause = "it is cut short" if start + size > end else "more data follow its array"
        raise ValueError(
            f"{cause}: shape {shape} takes {size} bytes, but there are {end - start}; save it "
            "again, as one array"
        )
    order: Literal["C", "F"] = "F" if fortran else "C"
    return np.memmap(file, dtype, "r", start, shape, order) if size else np.empty(shape, dtype)
