"""Rayleigh fading behind a precoder that the transmitter picks for each draw."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ldpc.runtime.checks import check_integer, match_choice
from mpmht_jax.channels.antennas import mix
from mpmht_jax.channels.base import ChannelModel, Shape
from mpmht_jax.core.own_parts import adopt, initial_key, ready
from mpmht_jax.core.part import child, real
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.condition_number import stream_errors
from mpmht_jax.signals.draws import complex_normal

_MAX_ANTENNAS = 32


@dataclass(frozen=True)
class Precoded(ChannelModel):
    """`h = g f` for i.i.d. `g[Nr, antennas]` and a precoder `f` with Nt orthonormal columns.

    Each draw is scaled so that the streams, at their powers, arrive as strongly as over its `g`.
    The SNR thus stays that of a receive antenna, and does not include the array gain.

    Attributes:
        method: `svd` takes the strongest right singular vectors, strongest first. `codebook`
            takes, of a fixed random codebook, the entry with the best zero-forcing sum rate at
            high SNR. Your own is called as `method(g[draws, Nr, antennas], Nt)`, and returns
            `f[draws, antennas, Nt]`, whose columns need not be orthonormal.
        antennas: Transmit antennas, from Nt (the default) to 32.
        bits: The codebook has `2**bits` entries; 0 to 8.
        error: The transmitter knows `sqrt(1 - error) g + sqrt(error) w`, for an independent `w`.
    """

    method: str | Callable[[jax.Array, int], jax.Array] = child("svd")
    antennas: int | None = None
    bits: int = 4
    error: float = real(0.0, 0, 1, scale=1e-2)

    def __post_init__(self) -> None:
        super().__post_init__()
        if callable(self.method):
            self._set("method", adopt("method", self.method, "a function of (h, streams)"))
        else:
            self._set("method", match_choice("precoding method", self.method, ("svd", "codebook")))
        if self.antennas is not None:
            check_integer("antennas", self.antennas, 1, _MAX_ANTENNAS)
        check_integer("bits", self.bits, 0, 8)

    def __call__(
        self, key: jax.Array, shape: Shape, stream_powers: ArrayLike | None = None
    ) -> jax.Array:
        """Draw `h[draws, Nr, Nt]` for streams of `stream_powers[Nt]`, whose mean is 1."""
        return self._drawn(
            key, shape, *([] if stream_powers is None else [jnp.asarray(stream_powers)])
        )

    def draw(self, key: jax.Array, shape: Shape, stream_powers: ArrayLike = 1.0) -> jax.Array:
        """The body of the call."""
        draws, receivers, streams = shape
        antennas = self.antennas or streams
        if streams > min(receivers, antennas, _MAX_ANTENNAS):
            raise ValueError(
                f"cannot precode {streams} streams from {antennas} to {receivers} antennas; use "
                f"at most {min(receivers, antennas, _MAX_ANTENNAS)} streams, or more antennas"
            )
        g, w = complex_normal(key, (2, draws, receivers, antennas))
        known = mix(1 - self.error, g, self.error, w)
        if callable(self.method):
            precoder = _own_precoder(self.method, known, streams)
        elif self.method == "svd":
            precoder = _right_singular_vectors(known)[..., :streams]
        else:
            precoder = _best_entry(known, streams, self.bits)
        h = jnp.matmul(g, precoder, precision="highest")
        powers = [
            x.mean((1, 2), keepdims=True) for x in (_energy(g), scaled(_energy(h), stream_powers))
        ]
        return scaled(h, jnp.sqrt(powers[0] / powers[1]))


def _own_precoder(method: Callable[..., Any], g: jax.Array, streams: int) -> jax.Array:
    precoder, wanted = jnp.asarray(ready(method)(g, streams)), (len(g), g.shape[2], streams)
    if precoder.shape not in (wanted, wanted[1:]):
        raise ValueError(
            f"the precoder returned shape {precoder.shape}; it must return (draws, antennas, Nt), "
            f"{wanted}, or one matrix for all draws"
        )
    return jnp.broadcast_to(precoder.astype(g.dtype), wanted)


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
        phase = jnp.angle(overlap)
        cos = jnp.cos(angle).astype(a.dtype)
        sin = scaled(jax.lax.complex(jnp.cos(phase), jnp.sin(phase)), jnp.sin(angle))
        return columns.at[pair].set(jnp.stack([cos * a + sin.conj() * b, cos * b - sin * a])), None

    sweeps = 3 + size.bit_length()
    pairs = jnp.array(list(itertools.combinations(range(size), 2)) * sweeps)
    columns, _ = jax.lax.scan(rotate, jnp.concatenate([g, identity], axis=1).T, pairs)
    return columns[:, rows:].T


def _best_entry(g: jax.Array, streams: int, bits: int) -> jax.Array:
    """The codebook entry `[draws, antennas, streams]` that suits each `g[draws, Nr, antennas]`."""
    codebook = jnp.linalg.qr(complex_normal(initial_key(0), (2**bits, g.shape[-1], streams))).Q

    def cost(precoder: jax.Array) -> jax.Array:
        h = jnp.matmul(jax.lax.stop_gradient(g), precoder[None], precision="highest")
        return jnp.log(stream_errors(h, 0.0) / _energy(h).sum((1, 2))[:, None]).sum(-1)

    return codebook[jax.lax.map(cost, codebook).argmin(0)]
