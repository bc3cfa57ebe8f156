"""Write an array of any size, so that the file is either whole or as it was."""

import math
import os
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np
import scipy.io
from numpy.lib import format as npy

_MAT_BYTES = 2**31 - 1024


def write_array(
    path: Path, name: str, shape: tuple[int, ...], dtype: np.dtype, blocks: Iterable[np.ndarray]
) -> None:
    """Write the C-ordered `blocks` as a .npy file, or as the variable `name` of a .mat file."""
    suffix, size = path.suffix.lower(), math.prod(shape) * dtype.itemsize
    if suffix not in (".npy", ".mat"):
        raise ValueError(
            f"cannot tell the format to write from {str(path)!r}; end it in .npy or .mat"
        )
    if suffix == ".mat" and size > _MAT_BYTES:
        raise ValueError(
            f"{path} would take {size / 1e9:.3g} GB, and .mat holds 2; write a .npy file"
        )

    def write(file: IO[bytes]) -> None:
        if suffix == ".mat":
            scipy.io.savemat(file, {name: np.concatenate(list(blocks), dtype=dtype).reshape(shape)})
            return
        npy.write_array_header_1_0(
            file, {"descr": dtype.str, "fortran_order": False, "shape": shape}
        )
        for block in blocks:
            file.write(np.asarray(block, dtype).tobytes())

    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.draft")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            draft.unlink()
