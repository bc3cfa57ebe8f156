"""Arrays of integers as files for Verilog's `$readmemh`, with a manifest."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpmht_jax.storage.documents import encode_document, write_atomically

MANIFEST = "manifest.json"
_DIGITS = np.frombuffer(b"0123456789abcdef", np.uint8)
_LINES_AT_ONCE = 2**16


class Memory(NamedTuple):
    """Whole `values` with these `axes`, in words of `bits` bits; two's complement if `signed`."""

    values: Any
    axes: str
    bits: int
    signed: bool = False


def unsigned(values: Any, axes: str) -> Memory:
    """`values` in the fewest bits that hold them."""
    return Memory(values, axes, max(int(np.max(values, initial=0)).bit_length(), 1))


def write_memories(folder: Path, memories: Mapping[str, Memory], about: Mapping[str, Any]) -> int:
    """Write NAME.hex for each memory that is not empty, and then the manifest. Count the files."""
    contents: dict[Path, Any] = {}
    entries = []
    for name, (values, axes, bits, signed) in memories.items():
        words = np.asarray(values).astype(np.int64)
        if not words.size:
            continue
        low = -(1 << bits - 1) if signed else 0
        assert low <= words.min() <= words.max() < low + (1 << bits), name
        contents[folder / f"{name}.hex"] = _lines(words.ravel(), bits)
        entry = {"file": f"{name}.hex", "bits": bits, "signed": signed, "words": words.size}
        entries.append(entry | {"axes": axes.split(), "shape": words.shape})
    manifest = encode_document("mpmht-vectors", {**about, "files": entries})
    write_atomically(contents | {folder / MANIFEST: manifest})
    return len(entries)


def _lines(words: np.ndarray, bits: int) -> Iterator[bytes]:
    shifts = np.arange(0, bits, 4)[::-1]
    for first in range(0, len(words), _LINES_AT_ONCE):
        part = words[first : first + _LINES_AT_ONCE, None] & (1 << bits) - 1
        yield np.insert(_DIGITS[part >> shifts & 15], len(shifts), ord("\n"), axis=1).tobytes()
