"""Rayleigh fading behind a precoder that the transmitter picks for each draw."""

import itertools
import math
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.checks import check_choice, check_integer, check_number
from mpmht_jax.signals.condition_number import stream_errors
from mpmht_jax.signals.draws import complex_normal

_MAX_ANTENNAS = 32


@dataclass(frozen=True)
class Precoded:
    """`h = g f` for i.i.d. `g[Nr, antennas]` and a precoder `f` with Nt orthonormal columns.

    Each draw is scaled to the mean entry power of its `g`, so the SNR stays that of a receive
    antenna and does not include the array gain.

    Attributes:
        method: `svd` takes the strongest right singular vectors, strongest first. `codebook`
            takes, of a fixed random codebook, the entry with the best zero-forcing sum rate at
            high SNR.
        antennas: Transmit antennas, from Nt (the default) to 32.
        bits: The codebook has `2**bits` entries; 0 to 8.
        error: The transmitter knows `sqrt(1 - error) g + sqrt(error) w`, for an independent `w`.
    """

    method: str = "svd"
    antennas: int | None = None
    bits: int = 4
    error: float = 0.0

    def __post_init__(self) -> None:
        check_choice("precoding method", self.method, ("svd", "codebook"))
        if self.antennas is not None:
            check_integer("antennas", self.antennas, 1, _MAX_ANTENNAS)
        check_integer("bits", self.bits, 0, 8)
        check_number("error", self.error, 0, 1)

    @partial(jax.jit, static_argnums=(0, 2))
    def __call__(self, key: jax.Array, shape: tuple[int, int, int]) -> jax.Array:
        """Draw `h[draws, Nr, Nt]`."""
        draws, receivers, streams = shape
        antennas = self.antennas or streams
        if streams > min(receivers, antennas, _MAX_ANTENNAS):
            raise ValueError(
                f"cannot precode {streams} streams from {antennas} to {receivers} antennas; use "
                f"at most {min(receivers, antennas, _MAX_ANTENNAS)} streams, or more antennas"
            )
        g, w = complex_normal(key, (2, draws, receivers, antennas))
        known = math.sqrt(1 - self.error) * g + math.sqrt(self.error) * w
        if self.method == "svd":
            precoder = _right_singular_vectors(known)[..., :streams]
        else:
            precoder = _best_entry(known, streams, self.bits)
        h = jnp.matmul(g, precoder, precision="highest")
        powers = [jnp.mean(_energy(x), (1, 2), keepdims=True) for x in (g, h)]
        return h * jnp.sqrt(powers[0] / powers[1])


def _energy(x: jax.Array) -> jax.Array:
    return x.real**2 + x.imag**2


def _right_singular_vectors(g: jax.Array) -> jax.Array:
    """`v[draws, n, n]` of `g[draws, m, n]`, strongest first, by one-sided Jacobi rotations.

    LAPACK takes one small matrix at a time; these rotations take all draws at once.
    """
    draws, rows, size = g.shape
    identity = jnp.broadcast_to(jnp.eye(size, dtype=g.dtype), (draws, size, size))
    if size == 1:
        return identity

    def rotate(columns: jax.Array, pair: jax.Array) -> tuple[jax.Array, None]:
        a, b = columns[pair]
        overlap = (a[:rows].conj() * b[:rows]).sum(0, keepdims=True)
        excess = (_energy(a[:rows]) - _energy(b[:rows])).sum(0, keepdims=True)
        # Of the angles that make the pair orthogonal, this one leaves the stronger column first.
        angle = 0.5 * jnp.arctan2(2 * abs(overlap), excess)
        cos, sin = jnp.cos(angle), jnp.sin(angle) * jnp.exp(1j * jnp.angle(overlap))
        return columns.at[pair].set(jnp.stack([cos * a + sin.conj() * b, cos * b - sin * a])), None

    sweeps = 3 + size.bit_length()
    pairs = jnp.array(list(itertools.combinations(range(size), 2)) * sweeps)
    columns, _ = jax.lax.scan(rotate, jnp.concatenate([g, identity], axis=1).T, pairs)
    return columns[:, rows:].T


def _best_entry(g: jax.Array, streams: int, bits: int) -> jax.Array:
    """The codebook entry `[draws, antennas, streams]` that suits each `g[draws, Nr, antennas]`."""
    with jax.ensure_compile_time_eval():
        key = jax.random.key(0, impl="threefry2x32")
        gaussian = np.asarray(complex_normal(key, (2**bits, g.shape[-1], streams)))
    codebook = jnp.asarray(np.linalg.qr(gaussian).Q)

    def cost(precoder: jax.Array) -> jax.Array:
        h = jnp.matmul(g, precoder[None], precision="highest")
        return jnp.log(stream_errors(h, 0.0) / _energy(h).sum((1, 2))[:, None]).sum(-1)

    return codebook[jax.lax.map(cost, codebook).argmin(0)]
