"""The code's permutations: the inner interleaver, and the order in which bits are sent.

Inside, a codeword of 3k + 12 values holds the first encoder's k + 3 inputs, its parity bits, the
second encoder's parity bits, and the second encoder's 3 tail inputs.
"""

from functools import cache, lru_cache
from importlib import resources

import numpy as np

TAIL = 3
_COLUMNS = np.array([int(f"{column:05b}"[::-1], 2) for column in range(32)])  # Table 5.1.4-1


@cache
def block_sizes() -> dict[int, tuple[int, int]]:
    """The coefficients f1 and f2 for each of the 188 sizes (Table 5.1.3-3)."""
    with (resources.files("mpmht_jax.turbo") / "ts36212_qpp.csv").open() as file:
        return {k: (a, b) for k, a, b in np.loadtxt(file, int, delimiter=",", skiprows=1).tolist()}


@lru_cache(maxsize=64)
def interleaver(k: int) -> np.ndarray:
    """Which bit `[k]` the second encoder reads at each step."""
    (first, second), step = block_sizes()[k], np.arange(k, dtype=np.int64)
    return ((first * step + second * step**2) % k).astype(np.int32)


@lru_cache(maxsize=64)
def sending_order(k: int, rv: int | None) -> np.ndarray:
    """The places `[3k + 12]` in the circular buffer from `rv` on; for None, the streams in turn."""
    x, z, other = np.arange(3 * (k + TAIL)).reshape(3, -1)
    ends = np.stack([[x[k:], z[k:]], [other[-1] + 1 + np.arange(TAIL), other[k:]]]).mT
    streams = np.concatenate([np.stack([x, z, other], 1)[:k], ends.reshape(-1, 3)])
    if rv is None:
        return streams.ravel().astype(np.int32)
    rows = -(-len(streams) // 32)
    padded = np.pad(streams, ((32 * rows - len(streams), 0), (0, 0)), constant_values=-1)
    read = (_COLUMNS[:, None] + 32 * np.arange(rows)).ravel()
    parity = np.stack([padded[read, 1], padded[(read + 1) % len(padded), 2]], 1)
    ring = np.roll(np.concatenate([padded[read, 0], parity.ravel()]), -rows * (24 * rv + 2))
    return ring[ring >= 0].astype(np.int32)
