"""QR factorisation by modified Gram-Schmidt, for many small matrices with the batch last."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ldpc.runtime.fusion import materialized
from ldpc.runtime.layout import is_gpu_program
from mpmht_jax.signals import row_wise
from mpmht_jax.signals.loops import short_scan, written_out
from mpmht_jax.signals.planes import Planes, total


class Factor(NamedTuple):
    """`a = q r`, with `q[rows, n, ...]` and upper triangular `r[n, n, ...]`.

    The diagonal of `r` is real. It is zero, and so is that column of `q`, where a column of `a`
    lies in the span of those before it.
    """

    q: Planes
    r: Planes

    def rotate(self, y: Planes) -> tuple[Planes, jax.Array]:
        """Return `z[n, ...]` and `residual[...]` with ‖y − a x‖² = ‖z − r x‖² + residual.

        `y[rows, ...]` may lack its last rows, which then count as zero.
        """
        rows = self.q.shape[0]
        y = y.map(lambda x: jnp.pad(x, [(0, rows - len(x))] + [(0, 0)] * (x.ndim - 1)))
        y = y.map(lambda x: jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.q[:, 0].shape)))
        if is_gpu_program() and written_out(self.q.shape[1]):
            return row_wise.rotate(self.q, y)

        # Removing one direction at a time keeps the identity true to rounding error even
        # where q is far from orthogonal.
        def remove(y: Planes, q: Planes) -> tuple[Planes, Planes]:
            q = materialized(q)
            z = materialized((q.conj() * y).sum())
            return y - q * z[None], z

        y, z = short_scan(remove, y, self.q.transpose())
        return z, total(y.abs2())


def inverse_root(energy: jax.Array) -> jax.Array:
    """1/√energy, or 0 where the energy is only the rounding error of a normalised channel."""
    alive = energy > jnp.finfo(energy.dtype).eps ** 2
    return jnp.where(alive, jax.lax.rsqrt(jnp.where(alive, energy, 1)), 0)


def gram_schmidt(a: Planes) -> Factor:
    """Factorise `a[rows, n, ...]`, whose largest entries are near 1. Any rank will do."""
    columns = a.shape[1]
    if written_out(columns):
        return Factor(*row_wise.factorise(a, inverse_root)) if is_gpu_program() else _shrinking(a)
    index = jnp.arange(columns).reshape(-1, *[1] * (len(a.shape) - 2))

    def step(a: Planes, k: jax.Array) -> tuple[Planes, tuple[Planes, Planes]]:
        column = materialized(a[:, k])
        q = materialized(column * inverse_root(total(column.abs2()))[None])
        r = (q[:, None].conj() * a).sum()
        r = materialized(Planes(jnp.where(index >= k, r.re, 0), jnp.where(index > k, r.im, 0)))
        return a - q[:, None] * r[None], (q, r)

    rows: tuple[Planes, Planes] = short_scan(step, a, jnp.arange(columns))[1]
    return Factor(rows[0].transpose(), rows[1])


def _shrinking(a: Planes) -> Factor:
    """The same steps on only the columns that are left, which halves the work."""
    q, r = [], []
    for k in range(a.shape[1]):
        q.append(materialized(a[:, 0] * inverse_root(total(a[:, 0].abs2()))[None]))
        row = materialized((q[k][:, None].conj() * a).sum())
        a = materialized(a[:, 1:] - q[k][:, None] * row[None, 1:])
        zeros = jnp.zeros_like(row.re, shape=(k + 1, *row.shape[1:]))
        r.append(Planes(jnp.concatenate([zeros[1:], row.re]), jnp.concatenate([zeros, row.im[1:]])))
    return Factor(Planes.stack(q, 1), Planes.stack(r))


def augment(h: Planes, noise: jax.Array) -> Planes:
    """Stack `h[rows, n, ...]` on σI, so that its factor has rᴴr = hᴴh + σ²I.

    `noise` is σ²: `[...]`, or `[n, ...]` for a value per column.
    """
    columns, batch = h.shape[1], h.shape[2:]
    identity = jnp.eye(columns, dtype=noise.dtype).reshape(columns, columns, *[1] * len(batch))
    sigma = jnp.broadcast_to(jnp.sqrt(noise), (columns, *batch))
    return Planes.concatenate([h, Planes.split(identity * sigma[None])])
