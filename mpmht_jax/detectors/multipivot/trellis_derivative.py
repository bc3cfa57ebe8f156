"""The derivative of sorted trellises in closed form, with no step of a factorisation in it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.fusion import materialized
from mpmht_jax.detectors.steps.trellis import Trellis
from mpmht_jax.signals.planes import Planes, total

Factorise = Callable[[Planes, Planes, jax.Array], Trellis]


def with_closed_form(factorise: Factorise) -> Factorise:
    """Give the rule to a function from `h[Nr, Nt, T]`, `y[Nr, T]` and the noise to MMSE trellises.

    Where JAX drops a custom rule, as it may inside a loop, the function's own derivative is right.
    """
    function = jax.custom_jvp(factorise)

    @function.defjvp
    def differentiate(inputs: tuple, changes: tuple) -> tuple[Trellis, Trellis]:
        trellis = function(*inputs)
        return trellis, _change(trellis, *inputs[:2], *changes)

    return function


def _change(
    trellis: Trellis, h: Planes, y: Planes, dh: Planes, dy: Planes, dnoise: jax.Array
) -> Trellis:
    """Each order has rᴴr = a = hᴴh + σ²I, and z = r x for the MMSE estimate x.

    So dr = m r, where m is lower triangular with m + mᴴ = r⁻ᴴ da r⁻¹, and dz = m z + r⁻ᴴ a dx.
    """
    # All are matrices, with the axes O and T behind them.
    h, dh, y, dy = (x[:, :, None] for x in (h, dh, y[:, None], dy[:, None]))
    order, r, z = trellis.order[:, :, 0], trellis.r[:, :, :, 0], trellis.z[:, None, :, 0]
    streams, dnoise = len(order), dnoise[None, None, None]
    identity, below = (
        x.astype(dnoise.dtype)[..., None, None] for x in (np.eye(streams), np.tri(streams))
    )
    # With its rows in the streams' own order, the inverse spares the changes a permutation.
    holds = order[None] == np.arange(streams, dtype=np.int32).reshape(-1, 1, 1, 1)
    inverse = _inverse(r, identity).map(
        lambda x: total(jnp.where(holds[:, :, None], x[None], 0), 1)
    )
    inverse = materialized(inverse)
    x = _product(inverse[:, :, :1], z[:, :, :1])

    half = _product(_adjoint(h), dh)
    da = half + _adjoint(half) + Planes.split(identity * dnoise)
    a_dx = _product(_adjoint(dh), y - _product(h, x)) - x * dnoise
    a_dx += _product(_adjoint(h), dy - _product(dh, x))
    m = _product(_adjoint(inverse), _product(da, inverse))
    m = Planes(m.re * (below - identity / 2), m.im * (below - identity))
    dz = _product(m, z) + _product(_adjoint(inverse), a_dx)
    still = jax.custom_derivatives.zero_from_primal(trellis)
    return still._replace(r=_product(m, r)[..., None, :], z=dz[:, 0, :, None], bias=dnoise[0])


def _inverse(r: Planes, identity: np.ndarray) -> Planes:
    """Invert lower triangular matrices, a row at a time."""
    rest, rows = Planes.split(jnp.broadcast_to(identity, r.shape)), []
    for k in range(len(identity)):
        rows.append(materialized(rest[:1] / r.re[k, k][None, None]))
        rest = rest[1:] - r[k + 1 :, k, None] * rows[k]
    return Planes.concatenate(rows)


def _product(a: Planes, b: Planes) -> Planes:
    a, b = a[:, :, None], b[None]
    if jax.default_backend() == "cpu":
        # Reverse mode turns a broadcast into a reduction. On a CPU that is many times slower, and
        # in JAX 0.10 it can crash with this many axes.
        for axis, (left, right) in enumerate(zip(a.shape, b.shape, strict=True)):
            a = Planes.concatenate([a] * max(right // left, 1), axis)
            b = Planes.concatenate([b] * max(left // right, 1), axis)
    return materialized((a * b).sum(1))


def _adjoint(a: Planes) -> Planes:
    return a.conj().transpose()
