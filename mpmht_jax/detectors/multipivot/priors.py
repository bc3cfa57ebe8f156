"""Prior LLRs as costs: 0 for the bit value that a prior favours, and its magnitude otherwise."""

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.fusion import materialized
from mpmht_jax.detectors.steps.alphabets import Alphabets
from mpmht_jax.detectors.steps.candidates import Paths
from mpmht_jax.signals.planes import Planes, total


def penalty(bits: jax.Array, prior: jax.Array) -> jax.Array:
    """The cost of `bits[count, ...]` under their priors, summed over the first axis."""
    # One shared term keeps the derivative right at a prior of exactly zero.
    shift = jnp.maximum(-prior, 0)
    return total(jnp.where(bits, prior + shift, shift))


def doubt(prior: jax.Array) -> jax.Array:
    """For each bit of `prior[total bits, T]`, 1 if the others have no priors, and 0 if certain."""
    # Without a bound, a bit's own square would round the others out of the sum.
    squares = jnp.minimum(prior**2, 1e4)
    return jnp.exp((squares - total(squares)[None]) / (4 * len(prior)))


def log_weights(alphabets: Alphabets, prior: jax.Array | None) -> jax.Array:
    """ln Σ exp(−`penalty`) over the points of each stream, `[Nt, T or 1]`."""
    sizes = [c.bits for c in alphabets.constellations]
    prior = jnp.zeros((sum(sizes), 1), alphabets.dtype) if prior is None else prior
    by_bit = jax.nn.softplus(-prior) - jnp.maximum(-prior, 0)
    return jnp.stack([total(x) for x in jnp.split(by_bit, np.cumsum(sizes)[:-1])])


def with_prior(paths: Paths, alphabets: Alphabets, prior: jax.Array) -> Paths:
    """Add the cost of each path's bits under `prior[total bits, T]`."""
    cost = paths.cost + penalty(alphabets.unpack(paths.words), prior[:, None, None])
    return paths._replace(cost=materialized(cost))


def level_penalties(alphabets: Alphabets, prior: jax.Array | None) -> Planes:
    """The cost `[Nt, L, T or 1]` of each level on both axes; +∞ beyond the levels of an axis."""
    lanes = 1 if prior is None else prior.shape[-1]
    real: list[jax.Array] = []
    imag: list[jax.Array] = []
    first = 0
    levels = max(c.real.size for c in alphabets.constellations)
    for c in alphabets.constellations:
        for rows, axis, offset in ((real, c.real, 0), (imag, c.imag, 1)):
            cost = jnp.zeros((axis.size, lanes), alphabets.dtype)
            if prior is not None and axis.bits:
                own = prior[first + offset : first + c.bits : 2]
                cost = penalty(jnp.asarray(axis.labels.T[..., None] == 1), own[:, None])
            rows.append(jnp.pad(cost, [(0, levels - axis.size), (0, 0)], constant_values=jnp.inf))
        first += c.bits
    return materialized(Planes(jnp.stack(real), jnp.stack(imag)))
