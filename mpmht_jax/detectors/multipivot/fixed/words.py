"""The number formats of the integer search, and rounding the float factorisation to them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.checks import check_integer
from ldpc.runtime.fusion import materialized
from mpmht_jax.detectors.steps.trellis import Trellis, fixed_orders
from mpmht_jax.signals.modulation import Constellation
from mpmht_jax.signals.planes import Planes, fold, total

_MOST_BITS = 16
# A metric must reach 16, since that of the sent vector is about the number of streams.
_METRIC_WHOLE_BITS = 4
# σ is 2 to one of these powers in units of a word: the highest at which the channel fits.
EXPONENTS = range(1, 8)
_NOISE_ROOM = 2  # in σ


class Widths(NamedTuple):
    """The bits of the words and of the metrics, with the sign, and a metric's after the point."""

    word_bits: int
    metric_bits: int
    fraction_bits: int

    @property
    def largest_word(self) -> int:
        """Words saturate here, and one below its negative."""
        return 2 ** (self.word_bits - 1) - 1

    @property
    def largest_metric(self) -> int:
        """Metrics saturate here."""
        return 2 ** (self.metric_bits - 1) - 1

    @property
    def llr_step(self) -> float:
        """The LLR that one unit of a metric stands for."""
        return 2.0**-self.fraction_bits


def checked_widths(
    constellation: Constellation, word_bits: int, metric_bits: int | None, fraction_bits: int | None
) -> Widths:
    """Fill in what is None, and refuse widths that cannot hold `constellation`."""
    axis = constellation.real
    why = f", so that each of the {axis.size} levels of an axis can be 4 units from a threshold"
    word = check_integer("word_bits", word_bits, axis.bits + 3, _MOST_BITS, why)
    least = 1 + _METRIC_WHOLE_BITS
    metric = max(word, least) if metric_bits is None else metric_bits
    metric = check_integer("metric_bits", metric, least, _MOST_BITS)
    fraction = min(metric // 2 - 1, metric - least, 5) if fraction_bits is None else fraction_bits
    why = f", since a metric of {metric} bits needs a sign and {least - 1} bits before the point"
    return Widths(word, metric, check_integer("fraction_bits", fraction, 0, metric - least, why))


class Words(NamedTuple):
    """A `Trellis` of the cyclic orders in int32, for symbols that are fractions between −1 and 1.

    Attributes:
        r: `[Nt, Nt, O, 1, T]`, lower triangular, with a real diagonal of at least 1.
        z: `[Nt, O, 1, T]`.
        offset: The metric at which an order's paths start, `[O, 1, T]`.
        corner: The window's first level on each axis of the pivot, `[O, 1, T]`; 0 is the highest.
        exponent: σ is 2^exponent units of `r` and `z`, `[1, T]`.
    """

    r: Planes
    z: Planes
    offset: jax.Array
    corner: Planes
    exponent: jax.Array


def by_layer(values: Sequence[float]) -> np.ndarray:
    """The entry `[Nt, O, 1, 1]` of `values[Nt]` for the stream at each layer of each order."""
    return np.asarray(values)[fixed_orders("cyclic", len(values)).T][:, :, None, None]


def quantise(
    trellis: Trellis,
    corner: Planes,
    noise: jax.Array,
    constellations: Sequence[Constellation],
    widths: Widths,
) -> tuple[Words, jax.Array]:
    """Round `trellis` to words. Also return the variance `[T]` that their metrics divide by.

    That is `noise`, unless the channel is too strong for the least exponent, and it was raised.
    """
    spans = by_layer([c.unit * c.real.size for c in constellations]).astype(noise.dtype)
    r = trellis.r * spans[None]
    peak = fold(jnp.maximum, fold(jnp.maximum, total(abs(r.re) + abs(r.im), 1)))[0]
    most, sigma = widths.largest_word, jnp.sqrt(noise)
    least_unit = jax.lax.stop_gradient(peak + _NOISE_ROOM * sigma) / most
    fits = [(least_unit * 2**power <= sigma).astype(jnp.int32) for power in EXPONENTS[1:]]
    floor = (least_unit * 2 ** EXPONENTS[0]) ** 2
    exponent, noise = materialized(
        (sum(fits, EXPONENTS[0]), jnp.where(floor > noise, floor, noise))
    )
    gain = ((1 << exponent).astype(noise.dtype) * jax.lax.rsqrt(noise))[None, None]

    def whole(x: jax.Array, low: int | np.ndarray, high: int) -> jax.Array:
        return jnp.clip(jnp.round(jax.lax.stop_gradient(x)), low, high).astype(jnp.int32)

    diagonal = np.eye(len(spans), dtype=bool)[:, :, None, None, None]
    r = r * gain[None, None]
    least = np.where(diagonal, 1, -most).astype(noise.dtype)
    offset = trellis.offset - fold(jnp.minimum, trellis.offset)[None]
    words = Words(
        Planes(whole(r.re, least, most), whole(r.im, -most, most)),
        (trellis.z * gain[None]).map(lambda x: whole(x, -most - 1, most)),
        whole(offset / (noise * widths.llr_step)[None, None], 0, widths.largest_metric),
        corner.map(lambda x: x.astype(jnp.int32)),
        exponent[None],
    )
    return materialized(words), noise
