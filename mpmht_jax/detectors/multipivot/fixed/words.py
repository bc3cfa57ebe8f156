"""The boundary between the float factorisation and the integer search."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.fusion import materialized
from mpmht_jax.detectors.multipivot.fixed.widths import Widths
from mpmht_jax.detectors.multipivot.orders import fixed_orders
from mpmht_jax.detectors.multipivot.trellis import Trellis
from mpmht_jax.signals.modulation import Constellation
from mpmht_jax.signals.planes import Planes, fold, total

# σ is 2 to one of these powers in units of a word: the highest at which the channel fits.
EXPONENTS = range(1, 8)
_NOISE_ROOM = 2  # in σ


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
