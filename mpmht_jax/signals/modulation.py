"""Gray constellations of TS 38.211, each the product of a real and an imaginary PAM axis."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.runtime.arrays import binary, detached
from mpmht_jax.core.catalogues import MODULATIONS
from mpmht_jax.signals.planes import Planes

BitsPerSymbol = int | tuple[int, ...]


@dataclass(frozen=True)
class Axis:
    """One PAM axis: `2**bits` levels, `2 * unit` apart and centred on zero.

    BPSK's imaginary axis has no bits and the single level 0.
    """

    bits: int
    unit: float

    @property
    def size(self) -> int:
        """The number of levels."""
        return 1 << self.bits

    @property
    def levels(self) -> np.ndarray:
        """Amplitudes `[size]`, highest first."""
        return self.unit * (self.size - 1 - 2.0 * np.arange(self.size))

    @property
    def labels(self) -> np.ndarray:
        """The bits `[size, bits]` of each level, sign bit first."""
        index = np.arange(self.size)
        # The standard's labels are the reflected Gray code with all but the sign bit inverted.
        word = index ^ (index >> 1) ^ (max(self.size // 2, 1) - 1)
        return (word[:, None] >> np.arange(self.bits)[::-1]) & 1

    def amplitude(self, bits: jax.Array) -> jax.Array:
        """Map `bits[..., bits]` to levels `[...]` by the standard's nested formula."""
        signs = 1.0 - 2.0 * jnp.asarray(bits).astype(float)
        level = jnp.zeros(bits.shape[:-1], signs.dtype)
        for depth in range(self.bits):
            level = signs[..., self.bits - 1 - depth] * (2**depth - level)
        return level * self.unit


@dataclass(frozen=True)
class Constellation:
    """Unit-energy Gray QAM: even bits on the real axis, odd bits on the imaginary one.

    BPSK (`bits=1`) is ±1 on the real axis.
    """

    bits: int

    def __post_init__(self) -> None:
        whole = isinstance(self.bits, Integral) and not isinstance(self.bits, bool)
        if not whole or self.bits not in MODULATIONS.values():
            choices = ", ".join(f"{bits} ({name})" for name, bits in MODULATIONS.items())
            raise ValueError(f"bits_per_symbol={self.bits!r} is not supported; use {choices}")

    @property
    def unit(self) -> float:
        """Half the distance between neighbouring points."""
        return 1.0 if self.bits == 1 else (1.5 / (2**self.bits - 1)) ** 0.5

    @property
    def real(self) -> Axis:
        """The axis of bits 0, 2, 4, ..."""
        return Axis((self.bits + 1) // 2, self.unit)

    @property
    def imag(self) -> Axis:
        """The axis of bits 1, 3, 5, ..."""
        return Axis(self.bits // 2, self.unit)

    @property
    def labels(self) -> np.ndarray:
        """The bits `[2**bits, bits]` of each point: its index in binary, bit 0 most significant."""
        return (np.arange(2**self.bits)[:, None] >> np.arange(self.bits)[::-1]) & 1

    @property
    def points(self) -> np.ndarray:
        """The complex points `[2**bits]`, in the order of `labels`."""

        def levels(axis: Axis, bits: np.ndarray) -> np.ndarray:
            return axis.levels[(bits[:, None] == axis.labels).all(-1).argmax(-1)]

        labels = self.labels
        return levels(self.real, labels[:, 0::2]) + 1j * levels(self.imag, labels[:, 1::2])

    def modulate(self, bits: jax.Array) -> jax.Array:
        """Map `bits[..., bits]` to symbols `[...]`."""
        binary(bits)
        return jax.lax.complex(
            self.real.amplitude(bits[..., 0::2]), self.imag.amplitude(bits[..., 1::2])
        )


def checked_bits_per_symbol(value: int | Sequence[int]) -> BitsPerSymbol:
    """Validate one number, or one per stream, and return it in hashable form."""
    if isinstance(value, list | tuple | np.ndarray):
        return tuple(int(Constellation(bits).bits) for bits in value)
    return int(Constellation(value).bits)  # type: ignore[arg-type]


def per_stream(bits_per_symbol: BitsPerSymbol, streams: int) -> tuple[int, ...]:
    """The bits per symbol of each of `streams` streams."""
    if not isinstance(bits_per_symbol, tuple):
        return (bits_per_symbol,) * streams
    if len(bits_per_symbol) != streams:
        raise ValueError(
            f"bits_per_symbol={bits_per_symbol} describes {len(bits_per_symbol)} streams, but "
            f"there are {streams}; give one number, or one per stream"
        )
    return bits_per_symbol


def modulate(bits: ArrayLike, bits_per_symbol: int | Sequence[int]) -> jax.Array:
    """Map `bits[..., total bits]`, stream by stream, to symbols `[..., streams]`."""
    binary(bits)
    bits, sizes = jnp.asarray(detached(bits)), checked_bits_per_symbol(bits_per_symbol)
    total = bits.shape[-1] if bits.ndim else -1
    if isinstance(sizes, int) and total >= 0 and total % sizes == 0:
        return Constellation(sizes).modulate(bits.reshape(*bits.shape[:-1], total // sizes, sizes))
    if isinstance(sizes, int) or total != sum(sizes):
        raise ValueError(
            f"bits has shape {bits.shape}, whose last axis does not hold whole symbols of "
            f"bits_per_symbol={sizes}; pad or trim it"
        )
    if len(set(sizes)) == 1:
        return modulate(bits, sizes[0])
    parts = jnp.split(bits, np.cumsum(sizes)[:-1].tolist(), axis=-1)
    return jnp.stack([Constellation(part.shape[-1]).modulate(part) for part in parts], axis=-1)


def nearest_index(estimate: jax.Array, size: jax.Array | int, unit: jax.Array | float) -> jax.Array:
    """Where the level nearest to `estimate` stands in `Axis.levels`, as a whole float."""
    position = (size - 1) / 2 - jax.lax.stop_gradient(estimate) * (0.5 / unit)
    return jnp.clip(jnp.round(position), 0, size - 1)


def level_at(index: jax.Array, size: jax.Array | int, unit: jax.Array | float) -> jax.Array:
    """The amplitude `Axis.levels[index]`."""
    return (size - 1 - 2 * index) * unit


def from_gray(word: jax.Array) -> jax.Array:
    """The number whose Gray code is `word`, of up to 8 bits."""
    for shift in (1, 2, 4):
        word ^= word >> shift
    return word


def nearest_point(estimate: Planes, constellation: Constellation) -> Planes:
    """The point nearest to each estimate."""

    def nearest(x: jax.Array, axis: Axis) -> jax.Array:
        return level_at(nearest_index(x, axis.size, axis.unit), axis.size, axis.unit)

    return Planes(
        nearest(estimate.re, constellation.real), nearest(estimate.im, constellation.imag)
    )
