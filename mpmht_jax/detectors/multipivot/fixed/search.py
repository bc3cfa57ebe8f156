"""The search in integers. It only adds, compares, multiplies and shifts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.fusion import materialized
from mpmht_jax.detectors.multipivot.fixed.words import Widths, Words, by_layer
from mpmht_jax.detectors.steps.alphabets import Alphabets
from mpmht_jax.detectors.steps.candidates import Costs, Paths, joined, max_log, over_paths
from mpmht_jax.detectors.steps.window import WINDOW_CLIP
from mpmht_jax.signals.modulation import Constellation
from mpmht_jax.signals.planes import Planes

# A symbol is a fraction with this many bits after the point.
_POINT = 15


class Search(NamedTuple):
    """What is fixed of a search: the bits per symbol of each stream, the formats and the window."""

    sizes: tuple[int, ...]
    widths: Widths
    window: int | None

    @property
    def constellations(self) -> tuple[Constellation, ...]:
        """That of each stream."""
        return tuple(map(Constellation, self.sizes))

    @property
    def sides(self) -> np.ndarray:
        """How many levels `[2, Nt]` each stream tries on its two axes, when it is the pivot."""
        levels = np.array([(c.real.size, c.imag.size) for c in self.constellations], np.int32).T
        return np.minimum(levels, min(self.window or levels.max(), levels.max()))

    @property
    def paths(self) -> int:
        """The length of the list."""
        return int(self.sides.prod(0).sum())

    @property
    def largest_llr(self) -> int:
        """The limit on an LLR's magnitude, in units of a metric."""
        return (
            int(WINDOW_CLIP / self.widths.llr_step) if self.window else self.widths.largest_metric
        )

    def alpha(self, rank: jax.Array) -> jax.Array:
        """The normalised form of a rank, which is given as a float."""
        return jnp.minimum(rank / (self.paths - 1), 1)


def integer_paths(words: Words, search: Search) -> Paths:
    """The list. Its costs are whole numbers, which floats hold exactly."""
    widths, alphabets = search.widths, Alphabets(search.constellations, jnp.float32)
    axes = [(c.real.bits, c.imag.bits) for c in search.constellations]
    real_bits, imag_bits = (by_layer(x).astype(np.int32) for x in zip(*axes, strict=True))
    order = jnp.asarray(by_layer(range(len(axes))), jnp.int32)
    shift = 2 * words.exponent[None]
    # The square of a larger error would not fit a metric.
    error_bits = (shift - widths.fraction_bits + widths.metric_bits - 1) >> 1
    largest_error = (1 << jnp.minimum(error_bits, widths.word_bits - 1)) - 1

    def saturated(x: jax.Array) -> jax.Array:
        return jnp.clip(x, -widths.largest_word - 1, widths.largest_word)

    def squared(error: jax.Array) -> jax.Array:
        size = jnp.minimum(abs(error), largest_error)
        return ((size * size << widths.fraction_bits) + (1 << shift - 1)) >> shift

    def cancel(sample: Planes, r: Planes, x: Planes) -> Planes:
        return Planes(
            saturated(saturated(sample.re - _product(r.re, x.re)) + _product(r.im, x.im)),
            saturated(saturated(sample.im - _product(r.im, x.re)) + _product(-r.re, x.im)),
        )

    side = search.sides.max()
    row, column = np.divmod(np.arange(side * side, dtype=np.int32)[None, :, None], side)
    exists = (row < search.sides[0, :, None, None]) & (column < search.sides[1, :, None, None])
    index = Planes(words.corner.re + row, words.corner.im + column)
    pivot = materialized(Planes(_level(index.re, real_bits[0]), _level(index.im, imag_bits[0])))
    error = words.z[0] - pivot.map(lambda x: _product(words.r.re[0, 0], x))
    metric = words.offset + squared(saturated(error.re)) + squared(saturated(error.im))
    symbols = [pivot]
    for layer in range(1, len(axes)):
        sample, diagonal = words.z[layer], words.r.re[layer, layer]
        for earlier, symbol in enumerate(symbols):
            sample = cancel(sample, words.r[layer, earlier], symbol)
        real, real_error = _slice(sample.re, diagonal, real_bits[layer])
        imag, imag_error = _slice(sample.im, diagonal, imag_bits[layer])
        metric += squared(real_error) + squared(imag_error)
        symbol, metric = materialized((Planes(real, imag), metric))
        symbols.append(symbol)

    codes = [
        alphabets.grid(stream).code(Planes(_index(x.re, real), _index(x.im, imag)))
        for x, stream, real, imag in zip(symbols, order, real_bits, imag_bits, strict=True)
    ]
    cost = jnp.minimum(metric, widths.largest_metric).astype(jnp.float32)
    packed = alphabets.pack([jnp.where(exists, code, 0) for code in codes], order)
    return materialized(Paths(jnp.where(exists, cost, jnp.inf), packed))


def llrs_and_ranks(paths: Paths, search: Search) -> tuple[jax.Array, jax.Array]:
    """Each bit's LLR and the rank of its competitor, as whole floats `[total bits, T]`."""
    least = max_log(paths, Alphabets(search.constellations, jnp.float32).unpack)
    least = Costs(*(jnp.minimum(x, search.widths.largest_metric) for x in least))
    competitor = jnp.maximum(*least)

    def update(rank: jax.Array, cost: jax.Array) -> jax.Array:
        return rank + (cost[None] < competitor).astype(rank.dtype)

    return least.llr, over_paths(update, jnp.zeros_like(competitor), joined(paths).cost)


def _product(word: jax.Array, symbol: jax.Array) -> jax.Array:
    """Rounded to a whole number, ties upwards."""
    return (word * symbol + (1 << _POINT - 1)) >> _POINT


def _level(index: jax.Array, bits: np.ndarray) -> jax.Array:
    """The symbol at `index` on an axis of 2^bits levels."""
    return (1 << _POINT) - ((2 * index + 1) << _POINT - bits)


def _index(symbol: jax.Array, bits: np.ndarray) -> jax.Array:
    """The inverse of `_level`."""
    return ((1 << _POINT) - symbol) >> _POINT + 1 - bits


def _slice(sample: jax.Array, diagonal: jax.Array, bits: np.ndarray) -> tuple[jax.Array, jax.Array]:
    """The nearest symbol on an axis and its error. Each bit folds the axis at its threshold."""
    symbol, flipped = jnp.zeros_like(sample), jnp.zeros_like(sample, bool)
    for depth in range(1, bits.max() + 1):
        half = np.where(depth <= bits, 1 << _POINT - depth, 0).astype(np.int32)
        flipped ^= sample < 0
        symbol += jnp.where(flipped, -half, half)
        sample = abs(sample) - _product(diagonal, jnp.asarray(half))
    return symbol, sample
