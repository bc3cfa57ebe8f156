"""The steps between a transport block, its code blocks and the sent bits.

All are slices and reshapes of whole runs of code blocks, so a program does not grow with them.
"""

import jax
import jax.numpy as jnp

from ldpc.codes import crc
from ldpc.codes.transport import Transport, generators, shares
from ldpc.runtime.fusion import materialized


def segment(code: Transport, bits: jax.Array) -> jax.Array:
    """From uint8 payloads `[frames, k]` to code blocks `[frames, blocks, block.k]`, with CRCs."""
    outer, *inner = generators(code.k, code.blocks)
    bits = jnp.pad(bits, ((0, 0), (0, crc.degree(outer))))
    bits = crc.attach(outer, bits.reshape(len(bits), code.blocks, bits.shape[1] // code.blocks))
    if not inner:
        return bits
    bits = jnp.pad(bits, ((0, 0), (0, 0), (0, crc.degree(*inner))))
    return crc.attach(inner[0], bits.reshape(-1, 1, code.block.k)).reshape(bits.shape)


def payload(code: Transport, values: jax.Array) -> jax.Array:
    """The payload's part `[frames, k]` of `values[frames, blocks, block.k]`."""
    own = sum(map(crc.degree, generators(code.k, code.blocks)[1:]))
    return jax.lax.collapse(values[..., : code.block.k - own], 1)[:, : code.k]


def crcs_hold(code: Transport, bits: jax.Array) -> jax.Array:
    """Whether `bits[frames, blocks, block.k]` meet every CRC, `[frames]`."""
    outer, *inner = generators(code.k, code.blocks)
    if not inner:
        return crc.remainder(outer, bits) == 0
    each = crc.remainder(inner[0], bits.reshape(-1, 1, code.block.k)).reshape(bits.shape[:2])
    return (crc.remainder(outer, bits[..., : -crc.degree(*inner)]) == 0) & (each == 0).all(1)


def select(code: Transport, buffers: jax.Array) -> jax.Array:
    """Rate matching and interleaving: from `buffers[frames, blocks, block.n]` to `[frames, n]`."""
    frames, pieces = len(buffers), []
    for sent in code.transmissions:
        for first, last, start, bits in shares(code, sent):
            rounds = jnp.tile(buffers[:, first:last], -(-(start + bits) // code.block.n))
            rows = (frames, last - first, sent.bits_per_symbol, bits // sent.bits_per_symbol)
            pieces.append(jax.lax.collapse(rounds[..., start : start + bits].reshape(rows).mT, 1))
    return jnp.concatenate(pieces, axis=1)


def combine(code: Transport, llr: jax.Array) -> jax.Array:
    """The transpose of `select`, in which the LLRs of one bit add."""
    frames, total, length = len(llr), [], code.block.n
    for sent in code.transmissions:
        pieces = []
        for first, last, start, bits in shares(code, sent):
            own, llr = jnp.split(llr, [(last - first) * bits], axis=1)
            columns = (frames, last - first, bits // sent.bits_per_symbol, sent.bits_per_symbol)
            own = materialized(jax.lax.collapse(materialized(own).reshape(columns).mT, 2))
            own = jnp.pad(own, ((0, 0), (0, 0), (start, -(start + bits) % length)))
            pieces.append(own.reshape(*own.shape[:2], own.shape[2] // length, length).sum(2))
        total.append(jnp.concatenate(pieces, axis=1))
    return sum(total[1:], total[0])


def scramble(code: Transport, values: jax.Array) -> jax.Array:
    """Flip bits `[frames, n]`, or the signs of LLRs, where the sequence is 1. Twice undoes it."""
    if all(sent.scrambling is None for sent in code.transmissions):
        return values
    flips = code.scrambling_sequence[None]
    return values ^ flips if values.dtype == jnp.uint8 else jnp.where(flips != 0, -values, values)
