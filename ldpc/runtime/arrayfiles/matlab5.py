"""MATLAB files of versions 5 to 7, which SciPy reads whole."""

import os
import subprocess
import sys
import warnings
from typing import Any, BinaryIO

import numpy as np
import scipy.io
from scipy import sparse

from ldpc.runtime.arrayfiles.matlab import read_value
from ldpc.runtime.arrayfiles.variables import Wanted, check_starts

_TRIAL = "import sys, scipy.io; scipy.io.loadmat(sys.stdin.buffer)"


def read_mat5(file: BinaryIO, wanted: Wanted) -> Any:
    """Load one array."""
    # Some damage crashes SciPy's process, so another process tries the file first.
    os.lseek(file.fileno(), 0, os.SEEK_SET)
    trial = subprocess.run([sys.executable, "-Pc", _TRIAL], stdin=file, capture_output=True)
    if trial.returncode:
        raise OSError("".join(trial.stderr.decode(errors="replace").splitlines()[-1:]) or "crash")
    with (
        warnings.catch_warnings(action="ignore"),
        open(file.fileno(), "rb", closefd=False) as again,
    ):
        again.seek(0)
        loaded = scipy.io.loadmat(again, spmatrix=False)
    # SciPy calls an object "None", and keeps what is no variable under names with underscores.
    names = [name for name in loaded if not name.startswith("__") and name != "None"]
    return read_value({name: _Value(loaded[name]) for name in names}, wanted)


class _Value:
    """What SciPy makes of a variable, or of a part of one."""

    def __init__(self, data: Any) -> None:
        self._data, self.shape = data, np.shape(data)
        kinds = {"O": "cell", "V": "struct", "U": "char"}
        self.kind = "sparse" if sparse.issparse(data) else kinds.get(data.dtype.kind, "double")
        if isinstance(data, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabObject):
            self.kind = "object"

    def fields(self) -> list[str]:
        return list(self._data.dtype.names)

    def part(self, index: int, field: str | None) -> "_Value":
        entry = self._data.ravel("F")[index]
        return _Value(entry if field is None else entry[field])

    def read(self) -> Any:
        if self.kind == "sparse":
            check_starts(self._data.indptr, len(self._data.indices))
        return self._data
