"""The bytes of an array file, made a block at a time where the format allows."""

import io
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from numpy.lib import format as npy

_MAT_BYTES = 2**31 - 1024


def output_format(path: Path, numpy: str = ".npy") -> str:
    """The ending of `path`, which must be `numpy` or .mat."""
    if (suffix := path.suffix.lower()) not in (numpy, ".mat"):
        raise ValueError(f"cannot tell which format to give {path}; end it in {numpy} or .mat")
    return suffix


def encode_arrays(path: Path, arrays: dict[str, Any]) -> bytes:
    """Encode named arrays as `path` asks: a .npz or a .mat file."""
    file = io.BytesIO()
    if output_format(path, ".npz") == ".npz":
        np.savez(file, **arrays)
    elif (size := max(x.nbytes for x in arrays.values())) > _MAT_BYTES:
        raise ValueError(f"{path} would take {size / 1e9:.3g} GB, but .mat holds 2; write .npz")
    else:
        scipy.io.savemat(file, arrays)  # type: ignore[arg-type]
    return file.getvalue()


def encode_array(
    path: Path, name: str, shape: tuple[int, ...], dtype: np.dtype, blocks: Iterable[np.ndarray]
) -> Iterator[bytes]:
    """Encode C-ordered `blocks` as `path` asks: a .npy file, or the variable `name` of a .mat."""
    size, file = math.prod(shape) * dtype.itemsize, io.BytesIO()
    if output_format(path) == ".npy":
        header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
        npy.write_array_header_1_0(file, header)
        yield file.getvalue()
        yield from (np.asarray(block, dtype).tobytes() for block in blocks)
    elif size > _MAT_BYTES:
        raise ValueError(f"{path} would take {size / 1e9:.3g} GB, but .mat holds 2; write .npy")
    else:
        array = np.concatenate(list(blocks), dtype=dtype).reshape(shape)
        scipy.io.savemat(file, {name: array})  # type: ignore[arg-type]
        yield file.getvalue()
