"""The multi-pivot search as an approximate solver of the closest vector problem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.runtime.arrays import detached
from ldpc.runtime.backend import dispatch
from ldpc.runtime.checks import check_flag, check_integer
from ldpc.runtime.programs import compiled
from ldpc.runtime.sharding import varying
from mpmht_jax.core.tile_sizes import Work
from mpmht_jax.detectors.driver.inputs import flatten
from mpmht_jax.detectors.driver.tiling import map_tiles, tile_size
from mpmht_jax.detectors.lattice.search import Lattice, pivoted_lattice, search_footprint
from mpmht_jax.signals.planes import Planes, diagonal_of, take
from mpmht_jax.signals.triangular import Factor, gram_schmidt

MAX_DIMENSION = 64
_DELTA = 0.99


class LatticePoint(NamedTuple):
    """A lattice point near the target. All fields are NaN where the input was unusable.

    Attributes:
        coefficients: Whole numbers `[..., n]`, stored as floats or as complex numbers.
        point: `basis @ coefficients`, `[..., m]`.
        distance: ‖target − point‖, `[...]`.
    """

    coefficients: jax.Array
    point: jax.Array
    distance: jax.Array


def closest_vector(
    basis: ArrayLike, target: ArrayLike, *, width: int = 4, reduce: bool = True
) -> LatticePoint:
    """Find a point of a lattice near `target[..., m]`: usually the closest, in few dimensions.

    Each basis vector in turn is the pivot: it takes the `width` whole values nearest its estimate,
    and the others are rounded one by one. The result is never farther than Babai's.

    Args:
        basis: `[..., m, n]`, whose n ≤ 64 columns are independent to working precision. If it or
            the target is complex, the coefficients are Gaussian integers.
        target: Leading axes broadcast; a basis shared by trailing ones is reduced once.
        width: Values per pivot, and per axis of a complex one; at most 16.
        reduce: Whether to LLL-reduce the basis first.
    """
    basis, target = jnp.asarray(detached(basis)), jnp.asarray(detached(target))
    check_integer("width", width, 1, 16)
    check_flag("reduce", reduce)
    shapes = f"basis has shape {basis.shape} and target has shape {target.shape}"
    if basis.ndim < 2 or target.shape[-1:] != basis.shape[-2:-1]:
        raise ValueError(f"{shapes}; give basis[..., m, n] and target[..., m]")
    if not 1 <= basis.shape[-1] <= min(basis.shape[-2], MAX_DIMENSION):
        raise ValueError(
            f"{shapes}; the basis vectors are its columns, from 1 to {MAX_DIMENSION} of them and "
            "no more than it has rows"
        )
    try:
        np.broadcast_shapes(basis.shape[:-2], target.shape[:-1])
    except ValueError:
        raise ValueError(f"{shapes}, whose leading axes do not broadcast") from None
    return _closest_vector(basis, target, width, reduce)


@compiled
def _closest_vector(basis: jax.Array, target: jax.Array, width: int, reduce: bool) -> LatticePoint:
    gaussian, n = jnp.iscomplexobj(basis) or jnp.iscomplexobj(target), basis.shape[-1]
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(basis, target, float)
    basis, target = varying((basis.astype(dtype), target.astype(dtype)))
    inputs = jax.lax.stop_gradient(flatten(target, basis, jnp.zeros(())))

    def prepare(basis: jax.Array) -> tuple[jax.Array, Factor, Lattice]:
        scale = abs(basis).max((0, 1))
        factor = gram_schmidt(Planes.split(basis) / scale[None, None])
        heights = diagonal_of(factor.r.re)
        rounding = 4 * n * jnp.finfo(scale.dtype).eps * jnp.sqrt(factor.r.abs2().sum(0))
        scale = jnp.where((heights > rounding).all(0), scale, jnp.nan)
        identity = Planes.split(jnp.eye(n, dtype=scale.dtype)[..., None])
        r = Planes.where(jnp.isnan(scale)[None, None], identity, factor.r)
        return scale, factor, pivoted_lattice(r, n, _DELTA if reduce else None)

    def search(state: tuple[jax.Array, Factor, Lattice], target: jax.Array) -> jax.Array:
        scale, factor, lattice = state
        z, _ = factor.rotate(Planes.split(target) / scale[None])
        whole, metric = lattice.candidates(z, (width, width if gaussian else 1))
        best = jax.lax.collapse(metric, 0, 2).argmin(0)[None, None]
        whole = whole.map(lambda x: take(jax.lax.collapse(x, 1, 3), best, 1)[:, 0])
        found = jax.lax.complex(whole.re, whole.im) if gaussian else whole.re
        return jnp.where(jnp.isfinite(metric[0, :1]), found + 0, jnp.nan)

    tile = tile_size(Work.LATTICE, search_footprint(n, width**2 if gaussian else width))
    batch = jnp.broadcast_shapes(basis.shape[:-2], target.shape[:-1])
    whole = dispatch(lambda h, y: map_tiles(prepare, search, h, y, tile), None, inputs.h, inputs.y)
    coefficients = whole.reshape(*batch, n)
    point = jnp.einsum("...mn,...n->...m", basis, coefficients, precision="highest")
    error = target.reshape((1,) * (point.ndim - target.ndim) + target.shape) - point
    return LatticePoint(coefficients, point, jnp.linalg.norm(error, axis=-1))
