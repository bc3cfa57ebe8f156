"""Writers for each way in which users store arrays."""

import h5py
import numpy as np
import scipy.io


def save_mat73(path, arrays, **options):
    """MATLAB's layout: a 512-byte header, reversed axes, and complex numbers as records."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            array = np.atleast_2d(array).T
            if array.dtype.kind == "c":
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            dataset = file.create_dataset(name, data=array, **options)
            dataset.attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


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


def gaussian(shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5
