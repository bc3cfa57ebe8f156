"""The Gold sequence of 5G NR (3GPP TS 38.211, clause 5.2.1)."""

import numpy as np

from ldpc.runtime.checks import check_integer

MAX_START = 2**31 - 1
_SKIPPED = 1600


def nr_scrambling(c_init: int, n: int) -> np.ndarray:
    """The first `n` bits, as uint8, of the sequence that scrambles data and makes pilots."""
    c_init, n = check_integer("c_init", c_init, 0, MAX_START), check_integer("n", n, 0, 2**26)
    first, second = (
        _register(start, taps, _SKIPPED + n) for start, taps in ((1, (0, 3)), (c_init, range(4)))
    )
    return (first ^ second)[_SKIPPED:]


def _register(start: int, taps: range | tuple[int, ...], length: int) -> np.ndarray:
    """x(i + 31) = Σ x(i + tap), which over GF(2) also holds with all distances doubled."""
    bits = np.zeros(length, np.uint8)
    bits[:31], known = start >> np.arange(31) & 1, 31
    while known < length:
        stride = 1 << (known // 31).bit_length() - 1
        count = min(28 * stride, length - known)
        for tap in taps:
            bits[known : known + count] ^= bits[known - (31 - tap) * stride :][:count]
        known += count
    return bits
