"""The cyclic redundancy checks of 5G NR (3GPP TS 38.212, clause 5.1)."""

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

CRC16, CRC24A, CRC24B = 0x11021, 0x1864CFB, 0x1800063
"""Generator polynomials, with the highest power in the highest bit."""


def attach(generator: int, bits: jax.Array) -> jax.Array:
    """Put the parity of uint8 `bits[frames, rows, length]` in place of their last zeros."""
    places = np.arange(degree(generator), dtype=np.uint32)[None, ::-1]
    parity = (remainder(generator, bits)[:, None] >> places & 1).astype(jnp.uint8)
    return bits.at[:, -1, -degree(generator) :].set(parity)


def remainder(generator: int, bits: jax.Array) -> jax.Array:
    """What is left `[frames]` of `bits[frames, rows, length]`, read row by row: 0 if the CRC holds.

    It is linear in the bits, so each row's comes first, and then that of all rows.
    """
    within, between = _remainders(generator, *bits.shape[1:])
    places = np.arange(degree(generator), dtype=np.uint32)[None, None]
    each = lax.reduce(
        bits.astype(jnp.uint32) * within[None, None], np.uint32(0), lax.bitwise_xor, (2,)
    )
    terms = (each[..., None] >> places & 1) * between[None]
    return lax.reduce(terms, np.uint32(0), lax.bitwise_xor, (1, 2))


def degree(generator: int) -> int:
    """The number of parity bits."""
    return generator.bit_length() - 1


@lru_cache(maxsize=64)
def _remainders(generator: int, rows: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    """What each bit of a row leaves, `[length]`; and each of its remainder, `[rows, degree]`."""
    size, powers = degree(generator), [1]
    for _ in range(length + size - 1):
        doubled = powers[-1] << 1
        powers.append(doubled ^ generator * (doubled >> size))
    table = np.array(powers, np.uint32)
    between = [table[:size]]
    for _ in range(rows - 1):
        ones = between[-1][:, None] >> np.arange(size, dtype=np.uint32) & 1
        between.append(np.bitwise_xor.reduce(ones * table[length:], axis=1))
    return table[:length][::-1].copy(), np.array(between[::-1])
