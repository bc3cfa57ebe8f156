"""The constituent code, with feedback 1 + D² + D³ and parity 1 + D + D³, and the permutations.

The state starts at 0. A codeword of 3k + 12 values holds the first encoder's k + 3 inputs, its
parity bits, the second encoder's parity bits, and the second encoder's 3 tail inputs.
"""

import functools
from functools import cache, lru_cache
from importlib import resources

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_IMPOSSIBLE = -1e30
# Branch 8a + s leaves state s with a as the register's new bit, so it enters state (8a + s) // 2.
_NEW, _FIRST, _SECOND, _THIRD = np.arange(16) >> np.arange(3, -1, -1)[:, None] & 1
_INPUT, _PARITY = _NEW ^ _SECOND ^ _THIRD, _NEW ^ _FIRST ^ _THIRD
TAIL = 3
_COLUMNS = np.array([int(f"{column:05b}"[::-1], 2) for column in range(32)])  # Table 5.1.4-1


def encode(bits: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inputs with their tail and the parity bits `[frames, k + 3]`, for uint8 `bits`."""
    # 1 / (1 + D² + D³) is (1 + D² + D³ + D⁴) / (1 + D⁷): a running sum over every seventh bit.
    frames, k = bits.shape
    padded = jnp.pad(bits, ((0, 0), (0, -k % 7)))
    rows = _filtered(padded, (0, 2, 3, 4)).T.reshape(padded.shape[1] // 7, 7, frames)
    _, sums = lax.scan(lambda total, row: (total ^ row,) * 2, jnp.zeros_like(rows[0]), rows)
    register = jnp.pad(lax.collapse(sums, 0, 2)[:k].T, ((0, 0), (0, TAIL)))
    return _filtered(register, (0, 2, 3)), _filtered(register, (0, 1, 3))


def bcjr(inputs: jax.Array, parity: jax.Array, exact: bool) -> tuple[jax.Array, jax.Array]:
    """The posteriors for the LLRs `[steps, frames]` of both kinds of bit: log-MAP, or max-log."""
    join = jnp.logaddexp if exact else jnp.maximum
    branches = _scores(inputs, _INPUT) + _scores(parity, _PARITY)
    start = jnp.full_like(branches[0, :8], _IMPOSSIBLE).at[0].set(0)

    def forward(states: jax.Array, branch: jax.Array) -> tuple[jax.Array, jax.Array]:
        paths = jnp.tile(states, (2, 1)) + branch
        return _levelled(join(paths[::2], paths[1::2])), states

    def backward(states: jax.Array, branch: jax.Array) -> tuple[jax.Array, jax.Array]:
        paths = jnp.repeat(states, 2, axis=0) + branch
        return _levelled(join(paths[:8], paths[8:])), states

    before = lax.scan(forward, start, branches)[1]
    after = lax.scan(backward, start, branches, reverse=True)[1]

    def total(among: np.ndarray) -> jax.Array:
        paths = [
            before[:, b % 8] + branches[:, b] + after[:, b // 2] for b in np.flatnonzero(among)
        ]
        return functools.reduce(join, paths)

    zero, one = ([total((u == _INPUT) & (z == _PARITY)) for z in (0, 1)] for u in (0, 1))
    return join(*zero) - join(*one), join(zero[0], one[0]) - join(zero[1], one[1])


def is_path(inputs: jax.Array, parity: jax.Array) -> jax.Array:
    """Whether the signs of LLRs `[steps, frames]` are an output of the encoder, `[frames]`."""
    return (_filtered(inputs.T < 0, (0, 1, 3)) == _filtered(parity.T < 0, (0, 2, 3))).all(1)


def _scores(llr: jax.Array, bits: np.ndarray) -> jax.Array:
    """`[steps, 16, frames]`. The likelier bit scores 0, so a certain one drowns no other."""
    level = lax.stop_gradient(jnp.minimum(llr, 0))
    return jnp.where(bits[None, :, None] == 1, (level - llr)[:, None], level[:, None])


def _levelled(states: jax.Array) -> jax.Array:
    return states - lax.stop_gradient(states.max(0, keepdims=True))


def _filtered(bits: jax.Array, delays: tuple[int, ...]) -> jax.Array:
    delayed = [jnp.pad(bits, ((0, 0), (delay, 0)))[:, : bits.shape[1]] for delay in delays]
    return functools.reduce(jnp.bitwise_xor, delayed)


@cache
def block_sizes() -> dict[int, tuple[int, int]]:
    """The coefficients f1 and f2 for each of the 188 sizes (Table 5.1.3-3)."""
    with (resources.files("mpmht_jax.link.turbo") / "ts36212_qpp.csv").open() as file:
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
