"""The sorted search tree that `KBest` and `Sphere` walk: one level per real PAM axis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.detectors.multipivot.orders import sorted_orders
from mpmht_jax.signals.linear_filter import gram_matrix, linear_filter
from mpmht_jax.signals.modulation import Constellation
from mpmht_jax.signals.planes import Planes, pick, total
from mpmht_jax.signals.triangular import Factor, augment, gram_schmidt


class Tree(NamedTuple):
    """A channel with n = 2·Nt levels, searched from the last to the first.

    Level l takes the odd integers u from `reach` down to −`reach` (only 0 on BPSK's imaginary
    axis), and adds (z_l − Σ_j r_lj u_j)² + penalty_l (reach_l² − u_l²) to a path's metric. No
    term is negative, and they sum to ‖y − hx‖² plus a constant.

    Attributes:
        factor: The QR factor of the sorted, regularised channel.
        r: Upper triangular, `[n, n, T]`.
        reach: `[n, T]`.
        penalty: `[n, T]`.
        place: Where each stream stands in the sorted order, `[Nt, T]`.
    """

    factor: Factor
    r: jax.Array
    reach: jax.Array
    penalty: jax.Array
    place: jax.Array

    def rotate(self, y: Planes) -> jax.Array:
        """The targets `z[n, T]` of `y[Nt, T]`."""
        z, _ = self.factor.rotate(y)
        return _interleave(z.re, z.im)

    def unsort(self, values: jax.Array, constellations: tuple[Constellation, ...]) -> jax.Array:
        """Turn `values[depth, n, T]`, one for each of `label_bits`, into `[total bits, T]`."""
        levels = _interleave(2 * self.place, 2 * self.place + 1)
        values = jnp.take_along_axis(values, levels[None], axis=1, mode="clip")
        rows = [
            ((c.imag if bit % 2 else c.real).bits - 1 - bit // 2, 2 * stream + bit % 2)
            for stream, c in enumerate(constellations)
            for bit in range(c.bits)
        ]
        return values[tuple(np.transpose(rows))]


def label_word(index: jax.Array, reach: jax.Array) -> jax.Array:
    """`Axis.labels[index]` as an integer whose highest bit is the sign bit."""
    return index ^ (index >> 1) ^ (reach.astype(index.dtype) >> 1)


def label_bits(word: jax.Array, depth: int) -> jax.Array:
    """The lowest `depth` bits `[depth, ...]` of a label word, as booleans."""
    masks = (1 << np.arange(depth)).reshape(-1, *[1] * word.ndim)
    return word[None] & masks.astype(word.dtype) != 0


def label_depth(constellations: tuple[Constellation, ...]) -> int:
    """The most bits that any level carries."""
    return max(c.real.bits for c in constellations)


def sorted_tree(
    h: Planes, noise: jax.Array, constellations: tuple[Constellation, ...], regulariser: jax.Array
) -> Tree:
    """Sort `h[Nt, Nt, T]`, add `regulariser[Nt, T]` to the diagonal of hᴴh, and triangularise."""
    table = [(c.unit, c.real.size - 1, c.imag.size - 1) for c in constellations]
    columns = jnp.asarray(table, noise.dtype).T
    # Errors are compared in units of each stream's own point spacing.
    root = linear_filter(h, noise).inverse / columns[0, :, None, None]
    order = sorted_orders(gram_matrix(root.conj().transpose()), 0)[::-1, 0]
    unit, real, imag = columns[:, order]
    h = pick(h.transpose()[:, :, None], order)
    penalty = pick(regulariser, order) * unit**2
    factor = gram_schmidt(augment(h * unit[None], penalty))
    re, im = factor.r.re, factor.r.im
    r = _interleave(_interleave(re, -im, axis=1), _interleave(im, re, axis=1))
    streams = jnp.arange(len(order))[:, None]
    place = total(jnp.where(order[:, None] == streams[None], streams[:, None], 0))
    return Tree(factor, r, _interleave(real, imag), _interleave(penalty, penalty), place)


def _interleave(even: jax.Array, odd: jax.Array, axis: int = 0) -> jax.Array:
    both = jnp.stack([even, odd], axis + 1)
    return both.reshape(*even.shape[:axis], -1, *even.shape[axis + 1 :])
