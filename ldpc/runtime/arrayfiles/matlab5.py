"""MATLAB files of versions 5 to 7: nested elements, each a type, a length and that many bytes.

SciPy cannot list a file that holds an object, and damaged types or sparse indices crash its
process. So the elements are walked and checked here, and SciPy decodes just the wanted array.
"""

import io
import itertools
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import scipy.io

from ldpc.runtime.arrayfiles.matlab import NUMERIC, read_value
from ldpc.runtime.arrayfiles.variables import Wanted, check_starts

_CLASSES = dict(enumerate(("cell", "struct", "object", "char", "sparse", *NUMERIC), 1))
_OPAQUE, _COMPLEX, _LOGICAL = 17, 0x800, 0x200
_INT8, _INT32, _UINT32, _MATRIX, _COMPRESSED = 1, 5, 6, 14, 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_HEADER_BYTES = 128


class _Element(NamedTuple):
    type: int
    data: memoryview


def read_mat5(file: BinaryIO, wanted: Wanted) -> Any:
    """Load one array. Its variable, which the format limits to 2 GB, is unpacked as a whole."""
    content = np.memmap(file, np.uint8, "r").data
    order = "<" if content[_HEADER_BYTES - 2] == ord("I") else ">"
    variables: dict[str, _Value] = {}
    start = _HEADER_BYTES
    while start < len(content):
        kind, size = struct.unpack_from(f"{order}II", content, start)
        if kind not in (_MATRIX, _COMPRESSED):
            raise OSError(f"no variable begins at byte {start}")
        data, start = content[start + 8 : start + 8 + size], start + 8 + size
        value = _Value(data, order, wanted, packed=kind == _COMPRESSED)
        if value.name:  # The innards of objects are kept in a variable without a name.
            variables.setdefault(value.name, value)
    return read_value(variables, wanted)


class _Value:
    """The elements of one array: flags, shape and name, and then what its class holds."""

    def __init__(self, data: memoryview, order: str, wanted: Wanted, packed: bool = False) -> None:
        self._data, self._order, self._wanted, self._packed = data, order, wanted, packed
        self.kind, self.name = "double", ""
        self.shape: tuple[int, ...] = (0, 0)
        if not data:  # an entry that was never set
            return
        start = (
            memoryview(zlib.decompressobj().decompress(data[:65536], 4096))[8:] if packed else data
        )
        flags, second, third = itertools.islice(_elements(start, order), 3)
        self._flags = int(self._integers(flags)[0])
        number = self._flags & 0xFF
        self.kind = _CLASSES.get(number, "object")
        if self._flags & _LOGICAL and self.kind in NUMERIC:
            self.kind = "logical"
        if number == _OPAQUE:  # Strings, tables and the like have their name in place of a shape.
            self.shape, self.name = (), _text(second.data)
        else:
            self.shape, self.name = tuple(self._integers(second).tolist()), _text(third.data)
        if min(self.shape, default=0) < 0:
            raise OSError(f"an array has the shape {self.shape}")

    def fields(self) -> list[str]:
        width, names = itertools.islice(self._body(), 2)
        step = int(self._integers(width)[0])
        return [_text(names.data[i : i + step]) for i in range(0, len(names.data), step)]

    def part(self, index: int, field: str | None) -> "_Value":
        if field is not None:
            fields = self.fields()
            index = 2 + index * len(fields) + fields.index(field)
        element = next(itertools.islice(self._body(), index, None), None)
        if element is None or element.type != _MATRIX:
            raise EOFError(f"an entry of a {self.kind} is missing")
        return _Value(element.data, self._order, self._wanted)

    def read(self) -> Any:
        if not self._data:
            return np.empty(self.shape)
        sparse = self.kind == "sparse"
        count = 1 + 2 * sparse + bool(self._flags & _COMPLEX)
        parts = list(itertools.islice(self._body(), count))
        if len(parts) < count or any(part.type not in _NUMBER_TYPES for part in parts):
            raise OSError("an array holds no numbers")
        if sparse:
            rows, starts = map(self._integers, parts[:2])
            check_starts(starts[: self.shape[1] + 1], len(rows))
        head = [
            _Element(_UINT32, np.array([self._flags, 0], f"{self._order}u4").data),
            _Element(_INT32, np.array(self.shape, f"{self._order}i4").data),
            _Element(_INT8, memoryview(b"x")),
        ]
        return scipy.io.loadmat(_file_of(head + parts, self._order), spmatrix=False)["x"]

    def _body(self) -> Iterator[_Element]:
        if self._packed:
            data = zlib.decompressobj().decompress(self._data, min(self._wanted.limit, 2**32) + 1)
            self._wanted.check_size(len(data))
            self._data, self._packed = memoryview(data)[8:], False
        return itertools.islice(_elements(self._data, self._order), 3, None)

    def _integers(self, element: _Element) -> np.ndarray:
        if element.type not in (_INT32, _UINT32) or len(element.data) % 4:
            raise OSError("sizes are not stored as integers")
        return np.frombuffer(element.data, f"{self._order}i4")


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    while data:
        kind, size = struct.unpack_from(f"{order}II", data)
        start = 8
        if kind >> 16:  # Up to four bytes share eight with their type and length.
            kind, size, start = kind & 0xFFFF, kind >> 16, 4
        if start + size > len(data):
            break
        yield _Element(kind, data[start : start + size])
        data = data[start + size + -(start + size) % 8 :]
    raise EOFError("an array ends too early")


def _file_of(elements: list[_Element], order: str) -> Any:
    """A file in memory whose one variable has these elements."""
    pieces: list[Any] = []
    for kind, data in elements:
        pieces += [struct.pack(f"{order}II", kind, data.nbytes), data, bytes(-data.nbytes % 8)]
    size = sum(memoryview(piece).nbytes for piece in pieces)
    header = struct.pack(f"{order}124sHHII", b"MATLAB", 0x0100, 0x4D49, _MATRIX, size)
    return io.BytesIO(b"".join([header, *pieces]))


def _text(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode("latin1")
