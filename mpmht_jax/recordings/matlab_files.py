"""MATLAB's .mat files, and the HDF5 files that version 7.3 is made of."""

from typing import Any, BinaryIO

import h5py
import numpy as np
import scipy.io

from mpmht_jax.recordings.variables import Wanted, scratch_file

_NUMERIC = {"double", "single"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}
_PARTS = ({"real", "imag"}, {"re", "im"}, {"r", "i"})


def read_mat(file: BinaryIO, wanted: Wanted) -> np.ndarray:
    """Load one variable of a file up to version 7, which limits it to 2 GB and cannot stream."""
    source: Any = file  # SciPy takes an open file, though its stubs do not say so
    listing = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(source)}
    name = wanted.choose({name: shape for name, (shape, _) in listing.items()})
    _check_class(name, listing[name][1])
    return scipy.io.loadmat(source, variable_names=[name])[name]


def read_mat73(file: BinaryIO, wanted: Wanted) -> np.ndarray:
    """Map one variable of a version 7.3 file, with its axes as MATLAB shows them."""
    with h5py.File(file, "r") as root:
        items = {name: item for name, item in root.items() if not name.startswith("#")}
        name = wanted.choose({n: getattr(item, "shape", ())[::-1] for n, item in items.items()})
        item = items[name]
        kind = item.attrs.get("MATLAB_class", "double" if hasattr(item, "shape") else "struct")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        _check_class(name, "sparse" if "MATLAB_sparse" in item.attrs else kind)
        # An empty array is stored as the list of its dimensions.
        return np.empty((0, 0)) if item.attrs.get("MATLAB_empty") else _map(file, item).T


def read_hdf5(file: BinaryIO, wanted: Wanted) -> np.ndarray:
    """Map one dataset of a plain HDF5 file, with its axes as stored. Names may hold slashes."""
    with h5py.File(file, "r") as root:
        items: dict[str, Any] = {}
        root.visititems(items.__setitem__)
        shapes = {n: item.shape for n, item in items.items() if isinstance(item, h5py.Dataset)}
        name = wanted.name and wanted.name.lstrip("/")
        return _map(file, items[wanted._replace(name=name).choose(shapes)])


def _check_class(name: str, kind: str) -> None:
    if kind not in _NUMERIC:
        raise ValueError(
            f"variable {name!r} has the MATLAB class {kind}; save the numbers as a full numeric "
            "array in a variable of their own"
        )


def _map(file: BinaryIO, dataset: h5py.Dataset) -> np.ndarray:
    """Map a dataset in place if it lies there as NumPy would store it; else unpack it first."""
    stored = dtype = dataset.dtype
    if set(stored.names or ()) in _PARTS:
        dtype = np.result_type(stored[0], stored[1], np.complex64)
        stored = np.dtype([(n, np.finfo(dtype).dtype) for n in sorted(stored.names, reverse=True)])
    if dtype.kind not in "iufc" or not dataset.size:
        return np.empty(1 if dataset.size else 0, dtype)
    # Both would quietly read as zeros.
    if dataset.is_virtual or not dataset.id.get_storage_size():
        raise ValueError(f"dataset {dataset.name!r} has no data stored in this file; save a copy")
    start = dataset.id.get_offset()
    if start is not None and dataset.id.get_type() == h5py.h5t.py_create(stored):
        return np.memmap(file, dtype, "r", start, dataset.shape)
    with scratch_file(dataset.size * dtype.itemsize) as scratch:
        array = np.memmap(scratch, dtype, "w+", shape=dataset.shape)
    dataset.read_direct(array.view(stored))
    return array
