"""The sorted search tree that `KBest` and `Sphere` walk: one level per real PAM axis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.detectors.driver.sorting import sorted_orders
from mpmht_jax.signals.linear_filter import gram_matrix, linear_filter
from mpmht_jax.signals.modulation import Constellation, from_gray
from mpmht_jax.signals.planes import Planes, pick, rows, take, total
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
        values = take(values, levels[None], 1)
        places = [
            ((c.imag if bit % 2 else c.real).bits - 1 - bit // 2, 2 * stream + bit % 2)
            for stream, c in enumerate(constellations)
            for bit in range(c.bits)
        ]
        return rows(values, *np.transpose(places))


def path_metric(
    r: jax.Array, reach: jax.Array, penalty: jax.Array, z: jax.Array, index: jax.Array
) -> jax.Array:
    """The metric `[P, T]` of the paths through a `Tree` with the level indices `index[P, n, T]`.

    A search is not differentiated. The paths that it found are, by this.
    """
    u = reach[None] - 2 * index.astype(reach.dtype)
    error = z[None] - total(r[None] * u[:, None], 2)
    return total(error**2 + penalty[None] * (reach[None] ** 2 - u**2), 1)


@jax.custom_jvp
def with_derivative_of(value: jax.Array, twin: jax.Array) -> jax.Array:
    """`value`, with the derivatives of `twin`, which is not computed unless they are wanted."""
    return value


@with_derivative_of.defjvp
def _(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    return with_derivative_of(*primals), tangents[1]


def label_word(index: jax.Array, reach: jax.Array) -> jax.Array:
    """`Axis.labels[index]` as an integer whose highest bit is the sign bit."""
    return index ^ (index >> 1) ^ (reach.astype(index.dtype) >> 1)


def level_index(word: jax.Array, reach: jax.Array) -> jax.Array:
    """The inverse of `label_word`."""
    return from_gray(word ^ (reach.astype(word.dtype) >> 1))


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
    unit, real, imag = pick(columns.T[..., None, None], order)
    h = pick(h.transpose()[:, :, None], order)
    # No metric depends on the regulariser, whose root has no derivative at zero.
    penalty = pick(jax.lax.stop_gradient(regulariser), order) * unit**2
    factor = gram_schmidt(augment(h * unit[None], penalty))
    re, im = factor.r.re, factor.r.im
    r = _interleave(_interleave(re, -im, axis=1), _interleave(im, re, axis=1))
    streams = jnp.arange(len(order), dtype=order.dtype)[:, None]
    place = total(jnp.where(order[:, None] == streams[None], streams[:, None], 0))
    return Tree(factor, r, _interleave(real, imag), _interleave(penalty, penalty), place)


def _interleave(even: jax.Array, odd: jax.Array, axis: int = 0) -> jax.Array:
    both = jnp.stack([even, odd], axis + 1)
    return both.reshape(*even.shape[:axis], -1, *even.shape[axis + 1 :])
