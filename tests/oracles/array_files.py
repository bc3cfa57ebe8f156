"""Writers for each way in which users store arrays."""

import uuid

import h5py
import numpy as np
import scipy.io
import scipy.sparse


def save_mat73(path, arrays, **options):
    """MATLAB's layout: a 512-byte header, reversed axes, and complex numbers as records.

    As for `savemat`, a dict or a record array is a struct, and an array of objects is a cell.
    """
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            _store(file, name, array, options)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def _store(parent, name, value, options):
    def references(values):
        pool = parent.file.require_group("#refs#")
        found = [_store(pool, uuid.uuid4().hex, v, options).ref for v in values.T.flat]
        return np.array(found, h5py.ref_dtype).reshape(values.T.shape)

    if isinstance(value, str):
        item, kind = parent.create_dataset(name, data=[[ord(c)] for c in value], dtype="u2"), "char"
    elif isinstance(value, dict):
        item, kind = parent.create_group(name), "struct"
        for field, part in value.items():
            _store(item, field, part, options)
    elif scipy.sparse.issparse(value):
        item, kind, value = parent.create_group(name), "double", value.tocsc()
        item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        item.update(data=value.data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8"))
    elif (value := np.atleast_2d(value)).dtype.names:
        item, kind = parent.create_group(name), "struct"
        item.update({field: references(value[field]) for field in value.dtype.names})
    elif value.dtype == object:
        item, kind = parent.create_dataset(name, data=references(value)), "cell"
    else:
        array, kind = value.T, "double"
        if array.dtype == bool:
            array, kind = array.astype("u1"), "logical"
        if array.dtype.kind == "c":
            array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
        item = parent.create_dataset(name, data=array, **options)
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item


def cell(*entries):
    """A MATLAB cell of one row."""
    array = np.empty((1, len(entries)), object)
    for index, entry in enumerate(entries):
        array[0, index] = entry
    return array


def save_hdf5(path, arrays, **options):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array, **options)


def _numpy(save):
    def write(path, arrays):
        with open(path, "wb") as file:
            save(file, **arrays)

    return write


WRITERS = {
    "npz": _numpy(np.savez),
    "npz-compressed": _numpy(np.savez_compressed),
    "mat5": lambda path, arrays: scipy.io.savemat(path, arrays, appendmat=False),
    "mat7": lambda path, arrays: scipy.io.savemat(path, arrays, False, do_compression=True),
    "mat73": save_mat73,
    "mat73-compressed": lambda path, arrays: save_mat73(path, arrays, compression="gzip"),
    "hdf5": save_hdf5,
    "hdf5-compressed": lambda path, arrays: save_hdf5(path, arrays, compression="gzip"),
}
MATLAB = [name for name in WRITERS if name.startswith("mat")]


def gaussian(shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5
