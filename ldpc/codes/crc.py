"""The cyclic redundancy checks of 5G NR (3GPP TS 38.212, clause 5.1)."""

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

CRC16, CRC24A, CRC24B = 0x11021, 0x1864CFB, 0x1800063
"""Generator polynomials, with the highest power in the highest bit."""

_ROW = 512


def attach(generator: int, bits: jax.Array) -> jax.Array:
    """uint8 `bits[..., m]`, followed by their parity bits."""
    return jnp.concatenate([bits, _parity(generator, bits)], axis=-1)


def detach(generator: int, bits: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Invert `attach`, and tell whether the parity bits `[...]` are right."""
    message, parity = jnp.split(bits, [bits.shape[-1] - degree(generator)], axis=-1)
    return message, (_parity(generator, message) == parity).all(-1)


def degree(generator: int) -> int:
    """The number of parity bits."""
    return generator.bit_length() - 1


def _parity(generator: int, bits: jax.Array) -> jax.Array:
    """The remainder is linear in the bits: first each row's, and then that of all rows."""
    flat = bits.reshape(-1, bits.shape[-1])
    rows = -(-flat.shape[1] // _ROW)
    flat = jnp.pad(flat, ((0, 0), (rows * _ROW - flat.shape[1], 0))).reshape(-1, rows, _ROW)
    within, between = _remainders(generator, rows)
    places = np.arange(degree(generator), dtype=np.uint32)[::-1]
    each = lax.reduce(
        jnp.where(flat != 0, within[None, None], 0), np.uint32(0), lax.bitwise_xor, (2,)
    )
    terms = (each[..., None] >> places[None, None] & 1) * between[None]
    total = lax.reduce(terms, np.uint32(0), lax.bitwise_xor, (1, 2))
    parity = (total[:, None] >> places[None] & 1).astype(jnp.uint8)
    return parity.reshape(*bits.shape[:-1], len(places))


@lru_cache(maxsize=64)
def _remainders(generator: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """What each bit of a row leaves, `[row]`; and each bit of its remainder, `[rows, degree]`."""
    size, powers = degree(generator), [1]
    for _ in range(_ROW + size - 1):
        doubled = powers[-1] << 1
        powers.append(doubled ^ generator * (doubled >> size))
    table = np.array(powers, np.uint32)
    between = [table[:size]]
    for _ in range(rows - 1):
        ones = between[-1][:, None] >> np.arange(size, dtype=np.uint32) & 1
        between.append(np.bitwise_xor.reduce(ones * table[_ROW:], axis=1))
    return table[size:][::-1].copy(), np.array(between)[::-1, ::-1].copy()
