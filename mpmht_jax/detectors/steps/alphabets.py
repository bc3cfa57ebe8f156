"""The streams' constellations as a search needs them, when each order meets them differently."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from ldpc.runtime.fusion import materialized
from mpmht_jax.signals.modulation import Constellation, from_gray, level_at, nearest_index
from mpmht_jax.signals.planes import Planes, pick

WORD_BITS = 31


class Grid(NamedTuple):
    """A constellation per order and vector. A field that all streams share is a Python number."""

    real_bits: jax.Array
    imag_bits: jax.Array
    real_size: jax.Array
    imag_size: jax.Array
    unit: jax.Array

    def nearest(self, estimate: Planes) -> Planes:
        """The index on each axis of the point nearest to each estimate."""
        return Planes(
            nearest_index(estimate.re, self.real_size, self.unit),
            nearest_index(estimate.im, self.imag_size, self.unit),
        )

    def point(self, index: Planes) -> Planes:
        """The point with these indices."""
        return Planes(
            level_at(index.re, self.real_size, self.unit),
            level_at(index.im, self.imag_size, self.unit),
        )

    def code(self, index: Planes) -> jax.Array:
        """The code of the point with these indices."""
        real, imag = _label(index.re, self.real_bits), _label(index.im, self.imag_bits)
        return real | (imag << self.real_bits)

    def indices(self, code: jax.Array) -> Planes:
        """The indices of the point with this code, as integers."""
        real, imag = code & ((1 << self.real_bits) - 1), code >> self.real_bits
        return Planes(_index(real, self.real_bits), _index(imag, self.imag_bits))

    def decode(self, code: jax.Array, dtype: DTypeLike) -> Planes:
        """The point with this code."""
        return self.point(self.indices(code).map(lambda x: x.astype(dtype)))


def _index(label: jax.Array, bits: jax.Array) -> jax.Array:
    """The inverse of `_label`."""
    return from_gray(label ^ (((1 << bits) - 1) >> 1))


def _label(index: jax.Array, bits: jax.Array) -> jax.Array:
    """`Axis.labels[index]` read as a binary number."""
    index = index.astype(jnp.int32)
    return index ^ (index >> 1) ^ (((1 << bits) - 1) >> 1)


@dataclass(frozen=True)
class Alphabets:
    """The constellations of all streams, and how the bits of a path are packed into int32 words.

    The code of a point is the label of its real level, with that of its imaginary level above it.
    A stream's code never straddles two words. A pivot takes `window` levels on each axis, or all.
    """

    constellations: tuple[Constellation, ...]
    dtype: DTypeLike
    window: int | None = None

    @property
    def places(self) -> int:
        """The bits of the longest code."""
        return max(c.bits for c in self.constellations)

    @property
    def size(self) -> int:
        """The size of the largest constellation."""
        return 1 << self.places

    @property
    def fields(self) -> list[tuple[int, int]]:
        """The word of each stream's code, and its shift within that word."""
        fields, word, shift = [], 0, 0
        for c in self.constellations:
            if shift + c.bits > WORD_BITS:
                word, shift = word + 1, 0
            fields.append((word, shift))
            shift += c.bits
        return fields

    @property
    def bits(self) -> np.ndarray:
        """The stream, the word and the shift `[3, total bits]` of each bit of a vector."""
        return np.array(
            [
                (stream, word, shift + place)
                for stream, (word, shift) in enumerate(self.fields)
                for place in code_places(self.constellations[stream])
            ],
            np.int32,
        ).T

    def lookup(self, values: ArrayLike | list, stream: jax.Array) -> jax.Array:
        """`values[stream]`, for one whole or real number per stream."""
        table = np.asarray(values)
        if (table == table[0]).all():
            return table[0].item()
        return pick(jnp.asarray(table, self.dtype if table.dtype.kind == "f" else "int32"), stream)

    def grid(self, stream: jax.Array) -> Grid:
        """The constellation of each of `stream[...]`."""
        rows = [
            (c.real.bits, c.imag.bits, float(c.real.size), float(c.imag.size), c.unit)
            for c in self.constellations
        ]
        return Grid(*(self.lookup(list(column), stream) for column in zip(*rows, strict=True)))

    def points(self, stream: jax.Array) -> tuple[Planes, jax.Array]:
        """Each point `[O, size, T]` of `stream[O, 1, T]` by code, and whether that code exists."""
        code = jnp.arange(self.size, dtype=jnp.int32)[None, :, None]
        points = self.grid(stream).decode(code, self.dtype)
        return materialized(points), code < self.lookup(
            [1 << c.bits for c in self.constellations], stream
        )

    def unpack(self, words: jax.Array) -> jax.Array:
        """The bits `[total bits, ...]` of `words[W, ...]`, as booleans."""
        _, homes, shifts = self.bits.reshape(3, -1, *[1] * (words.ndim - 1))
        word = words[:1]
        for w in range(1, len(words)):
            word = jnp.where(homes == w, words[w : w + 1], word)
        return (word & (1 << shifts)) != 0

    def code(self, words: jax.Array, stream: jax.Array) -> jax.Array:
        """The code `[...]` that `stream` has in `words[W, ...]`."""
        homes, shifts = np.transpose(self.fields)
        masks = [(1 << c.bits) - 1 for c in self.constellations]
        word = pick(words, jnp.asarray(self.lookup(homes, stream)))
        return (word >> self.lookup(shifts, stream)) & self.lookup(masks, stream)

    def pack(self, codes: list[jax.Array], order: jax.Array) -> jax.Array:
        """Join the code `[O, S, T]` at each layer of `order` into words `[W, O, S, T]`."""
        homes, shifts = np.transpose(self.fields)
        words = [jnp.zeros((), jnp.int32)] * (homes[-1] + 1)
        for code, stream in zip(codes, order, strict=True):
            home, placed = self.lookup(homes, stream), code << self.lookup(shifts, stream)
            words = [word | jnp.where(home == w, placed, 0) for w, word in enumerate(words)]
        return jnp.stack(words)


def code_places(constellation: Constellation) -> np.ndarray:
    """Where each bit of a symbol stands in its code."""
    bit, real = np.arange(constellation.bits), constellation.real.bits
    return np.where(bit % 2, constellation.bits, real) - 1 - bit // 2
