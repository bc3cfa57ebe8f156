"""MATLAB files of version 7.3: HDF5 with reversed axes, in which cells hold references."""

from typing import Any, BinaryIO

import h5py
import numpy as np
from scipy import sparse

from ldpc.runtime.arrayfiles.hdf5_files import map_dataset
from ldpc.runtime.arrayfiles.matlab import read_value
from ldpc.runtime.arrayfiles.variables import Wanted, check_starts


def read_mat73(file: BinaryIO, wanted: Wanted) -> Any:
    """Map one array."""
    with h5py.File(file, "r") as root:
        names = [name for name in root if not name.startswith("#")]
        return read_value({name: _Value(root[name], file, wanted) for name in names}, wanted)


class _Value:
    """A dataset, or the group of a struct or a sparse matrix."""

    def __init__(self, item: Any, file: BinaryIO, wanted: Wanted) -> None:
        self._item, self._file, self._wanted = item, file, wanted
        group = isinstance(item, h5py.Group)
        kind = item.attrs.get("MATLAB_class", "struct" if group else "double")
        self.kind: str = kind.decode() if isinstance(kind, bytes) else kind
        self.shape: tuple[int, ...] = (1, 1) if group else item.shape[::-1]
        if "MATLAB_sparse" in item.attrs:
            self.kind = "sparse"
            self.shape = int(item.attrs["MATLAB_sparse"]), len(item.get("jc", [0])) - 1
        elif item.attrs.get("MATLAB_empty"):  # It is stored as the list of its dimensions.
            self.shape = (0, 0)
        elif "MATLAB_object_decode" in item.attrs:
            self.shape = ()
        elif group and _lists_entries(first := next(iter(item.values()), None)):
            self.shape = first.shape[::-1]  # type: ignore[union-attr]

    def fields(self) -> list[str]:
        return list(self._item) if isinstance(self._item, h5py.Group) else []

    def part(self, index: int, field: str | None) -> "_Value":
        item = self._item if field is None else self._item[field]
        if field is None or _lists_entries(item):
            item = item.file[item[np.unravel_index(index, item.shape)]]
        return _Value(item, self._file, self._wanted)

    def read(self) -> Any:
        if 0 in self.shape:
            return np.empty(self.shape)
        if self.kind != "sparse":
            return map_dataset(self._file, self._item, self._wanted).T
        # A matrix of zeros has neither values nor rows.
        values, rows, starts = (
            map_dataset(self._file, self._item[n], self._wanted)
            if n in self._item
            else np.arange(0)
            for n in ("data", "ir", "jc")
        )
        check_starts(starts, len(rows))
        return sparse.csc_array((values, rows, starts), self.shape, copy=True)


def _lists_entries(item: Any) -> bool:
    """Whether `item` is a field of a struct array: references, as in a cell, but with no class."""
    references = isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype)
    return bool(references) and "MATLAB_class" not in item.attrs
