"""HDF5 files and their datasets."""

import math
import os
from typing import Any, BinaryIO

import h5py
import numpy as np

from ldpc.runtime.arrayfiles.variables import Wanted, scratch_array

_PARTS = ({"real", "imag"}, {"re", "im"}, {"r", "i"})


def read_hdf5(file: BinaryIO, wanted: Wanted) -> np.ndarray:
    """Map one dataset of a plain HDF5 file, with its axes as stored. Names may hold slashes."""
    with h5py.File(file, "r") as root:
        items: dict[str, Any] = {}
        root.visititems(items.__setitem__)
        shapes = {n: item.shape for n, item in items.items() if isinstance(item, h5py.Dataset)}
        name = wanted.name and wanted.name.lstrip("/")
        return map_dataset(file, items[wanted._replace(name=name).choose(shapes)], wanted)


def map_dataset(file: BinaryIO, dataset: h5py.Dataset, wanted: Wanted) -> np.ndarray:
    """Map a dataset in place if it lies there as NumPy would store it; else unpack it first."""
    stored = dtype = dataset.dtype
    if set(stored.names or ()) in _PARTS:
        dtype = np.result_type(stored[0], stored[1], np.complex64)
        stored = np.dtype([(n, np.finfo(dtype).dtype) for n in sorted(stored.names, reverse=True)])
    if dtype.kind not in "biufc" or not dataset.size:
        return np.empty(1 if dataset.size else 0, dtype)
    wanted.check_size(dataset.size * dtype.itemsize)
    _check_whole(dataset)
    start = dataset.id.get_offset()
    if start is not None and dataset.id.get_type() == h5py.h5t.py_create(stored):
        return np.memmap(file, dtype, "r", start, dataset.shape)
    array = scratch_array(dataset.shape, dtype)
    dataset.read_direct(array.view(stored))
    return array


def _check_whole(dataset: h5py.Dataset) -> None:
    """HDF5 quietly gives zeros for whatever was never stored."""
    if dataset.is_virtual or not dataset.id.get_storage_size():
        raise ValueError(f"dataset {dataset.name!r} has no data stored in this file; save a copy")
    if dataset.chunks:
        stored, unit = dataset.id.get_num_chunks(), "chunks"
        needed = math.prod(-(-n // m) for n, m in zip(dataset.shape, dataset.chunks, strict=True))
    elif dataset.external:
        sizes = [min(os.path.getsize(name) - at, size) for name, at, size in dataset.external]
        stored, needed, unit = sum(sizes), dataset.nbytes, "bytes"
    else:
        return
    if stored < needed:
        raise ValueError(
            f"only {stored} of the {needed} {unit} of dataset {dataset.name!r} were written; "
            "write it again in full, zeros included, or save just the finished part"
        )
