"""Systematic encoding of any code, 32 frames to a machine word."""

from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from scipy import sparse

from ldpc.codes.code import Code, check_code
from ldpc.codes.elimination import eliminate
from ldpc.codes.graph import padded_tables, tanner_graph
from ldpc.codes.transport import Transport
from ldpc.codes.transport_steps import scramble, segment, select
from ldpc.runtime.arrays import checked_bits
from ldpc.runtime.backend import dispatch
from ldpc.runtime.programs import compiled

_WORD = 32
_MAX_DENSE_LIFTING = 384  # Beyond it, a dense block costs more than the steps that it saves.


def encode(code: Code | Transport, bits: ArrayLike) -> jax.Array:
    """Encode and rate-match [..., k] zeros and ones, bool or integer, to [..., n] uint8.

    NumPy input is checked for other values; in a JAX array, anything but zero counts as one.
    """
    check_code(code.block if isinstance(code, Transport) else code)
    bits = checked_bits(bits, code.k)
    return (_encode_transport if isinstance(code, Transport) else _encode)(code, bits)


@compiled
def _encode_transport(code: Transport, bits: jax.Array) -> jax.Array:
    blocks = segment(code, bits.reshape(-1, code.k).astype(bool).astype(jnp.uint8))
    sent = scramble(code, select(code, _encode(code.block, blocks)))
    return sent.reshape(*bits.shape[:-1], code.n)


@compiled
def _encode(code: Code, bits: jax.Array) -> jax.Array:
    # Dispatch folds a `vmap` into the batch, so that its frames share their words too.
    sent = dispatch(partial(_encode_frames, code), None, bits.reshape(-1, code.k))
    return sent.reshape(*bits.shape[:-1], code.n)


def _encode_frames(code: Code, bits: jax.Array) -> jax.Array:
    payload = bits.astype(bool).astype(jnp.uint32)
    count = len(payload)
    payload = jnp.pad(payload, ((0, -count % _WORD), (0, 0))).reshape(-1, _WORD, code.k)
    place = jnp.arange(_WORD, dtype=jnp.uint32)[None, :, None]
    words = jax.vmap(partial(_complete, code))(_xor(payload << place, axis=1))
    sent = ((words[:, None] >> place) & 1).astype(jnp.uint8)
    return sent.reshape(-1, code.n)[:count]


def _complete(code: Code, payload: jax.Array) -> jax.Array:
    """From [k] words of payload to [n] words of sent bits."""
    graph, plan = tanner_graph(code), _plan(code)

    def step(word: jax.Array, table: jax.Array | np.ndarray) -> tuple[jax.Array, None]:
        return word.at[table[0]].set(_xor(word[table[1:]], axis=0)), None

    def substitute(word: jax.Array) -> jax.Array:
        for tables in plan.steps:
            word, _ = lax.scan(step, word, tables)
        return word

    # One word more than the variables: it stays zero, and the tables' padding points to it.
    word = substitute(jnp.pad(payload, (0, graph.matrix.shape[1] + 1 - code.k)))
    if len(plan.gap_columns):
        syndrome = _xor(word[plan.gap_checks], axis=0)
        gap = _xor(jnp.where(plan.inverse.T, syndrome[:, None], 0), axis=0)
        word = substitute(word.at[plan.gap_columns].set(gap))
    return word[graph.sent]


def _xor(words: jax.Array, axis: int) -> jax.Array:
    return lax.reduce(words, np.uint32(0), lax.bitwise_xor, (axis,))


class _Plan(NamedTuple):
    steps: list[np.ndarray]
    """[steps, degree, checks] tables; the first variable of a check is the sum of the others."""
    gap_checks: np.ndarray
    """[degree, gap rows]"""
    gap_columns: np.ndarray
    inverse: np.ndarray


@lru_cache(maxsize=64)
def _plan(code: Code) -> _Plan:
    matrix = tanner_graph(code).matrix
    solved = eliminate(matrix, code.k)
    if 0 < len(solved.gap_rows) < code.lifting <= _MAX_DENSE_LIFTING:
        # With less than a circulant set aside, its bits follow one by one, in hundreds of steps.
        solved = eliminate(matrix, code.k + code.lifting)
    rows = matrix[solved.rows]
    row = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    target_first = np.lexsort((rows.indices != solved.columns[row], row))
    rows = sparse.csr_array((rows.data, rows.indices[target_first], rows.indptr), rows.shape)
    bounds = np.append(np.unique(solved.depths, return_index=True)[1], len(solved.rows))
    gap = len(solved.gap_rows)
    checks = padded_tables(matrix[solved.gap_rows], np.array([0, gap]))[0][0] if gap else bounds[:0]
    # JAX remembers how it converted an array, so a cached int64 one breaks when x64 is switched.
    gap_columns = solved.gap_columns.astype(np.int32)
    return _Plan(padded_tables(rows, bounds), checks, gap_columns, solved.inverse)
