"""A code as data: a parity-check matrix, and which of its columns are payload and are sent."""

import dataclasses
import hashlib
import reprlib
from functools import cached_property

import numpy as np
from scipy import sparse

MAX_LENGTH = 2**18
"""The most columns, rows or sent bits of a code."""
MAX_EDGES = 2**22
"""The most ones in a parity-check matrix."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Code:
    """An immutable LDPC code, equal by value and fit to be a static argument of `jax.jit`.

    Made by `nr_code`, `wifi_code`, `read_code`, `matrix_code` and `harq_code`. All positions are
    columns of `parity_check`.
    """

    name: str
    _matrix: sparse.csr_array
    info_positions: np.ndarray
    """[k] where each information bit sits."""
    sent_positions: np.ndarray
    """[n] what each sent bit carries. Punctured columns are absent; repeated ones recur."""
    filler_positions: np.ndarray = dataclasses.field(default_factory=lambda: np.arange(0))
    """Columns that both ends know to be zero."""
    lifting: int = 1
    """The size Z of the circulant blocks; 1 for a matrix without that structure."""
    base_graph: int | None = None
    """1 or 2 for a 5G NR code."""
    ordered: bool = False
    """Whether the sent bits are already interleaved for the mapper, so that a link must not."""

    def __post_init__(self) -> None:
        for field in ("info_positions", "sent_positions", "filler_positions"):
            positions = np.array(getattr(self, field), np.int32)
            positions.setflags(write=False)
            object.__setattr__(self, field, positions)

    @property
    def k(self) -> int:
        """Information bits per codeword."""
        return len(self.info_positions)

    @property
    def n(self) -> int:
        """Sent bits per codeword."""
        return len(self.sent_positions)

    @property
    def parity_check(self) -> sparse.csr_array:
        """A copy of the whole matrix, punctured and filler columns included."""
        return self._matrix.copy()

    @cached_property
    def fingerprint(self) -> str:
        """A SHA-256 digest of all that decides how the code encodes and decodes."""
        return digest(self, self.sent_positions)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and (self.fingerprint, self.ordered) == (
            other.fingerprint,
            other.ordered,
        )

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"Code({self.name!r}, k={self.k}, n={self.n})"


def check_code(code: object) -> None:
    """Require a `Code`."""
    if not isinstance(code, Code):
        raise ValueError(
            f"code={reprlib.repr(code)} is not a code; "
            "make one with nr_code, wifi_code, read_code or matrix_code, and pass it first"
        )


def lift(entries: np.ndarray, shape: tuple[int, int], z: int) -> sparse.csr_array:
    """Expand the [blocks, 3] rows, columns and shifts of a base matrix of `shape` by `z`.

    Row r of a block has its one in column (r + shift) mod z.
    """
    row, column, shift = entries.T[:, :, None]
    offset = np.arange(z)
    rows, columns = (row * z + offset).ravel(), (column * z + (offset + shift) % z).ravel()
    ones = np.ones(len(rows), np.int32)
    matrix = sparse.csr_array((ones, (rows, columns)), (shape[0] * z, shape[1] * z))
    matrix.sort_indices()
    return matrix


def digest(code: Code, *extra: np.ndarray) -> str:
    """Stored results carry this digest: what goes into it must never change."""
    matrix, state = code._matrix, hashlib.sha256()
    sizes = np.array([*matrix.shape, code.lifting])
    structure = (sizes, matrix.indptr, matrix.indices, code.info_positions, code.filler_positions)
    for part in (*structure, *extra):
        state.update(len(part).to_bytes(8, "little") + part.astype("<i4").tobytes())
    return state.hexdigest()
