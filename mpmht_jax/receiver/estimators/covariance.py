"""The covariance of interference and noise around each subcarrier of a slot."""

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.link.slot.allocation import Allocation
from mpmht_jax.receiver.estimators.toeplitz import dot, energy
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.whitening import whitening_filter

USUAL_SAMPLES = 24


def residuals(slot: Allocation, y: jax.Array, h: jax.Array) -> jax.Array:
    """What the pilots leave of `y[DMRS symbols, subcarriers, Nr]`, given their channel `h`."""
    sent = np.moveaxis(slot.dmrs(h.shape[-1])[:, slot.dmrs_symbols], 0, -1)[:, :, None]
    return y - (h * jnp.asarray(sent, h.dtype)).sum(-1)


def nearby(slot: Allocation, x: jax.Array, samples: int, step: int = 1) -> jax.Array:
    """A root `[subcarriers / step, Nr, any]` of the mean of `x xᴴ` near each subcarrier.

    `x` is `[DMRS symbols, subcarriers, Nr, ...]`. The mean is over resource elements that hold no
    data, with falling weights that amount to about `samples` of them.
    """
    free, places = np.arange(0, slot.subcarriers, 3 - slot.cdm_groups), np.arange(slot.subcarriers)
    width = min(-(-3 * samples // (2 * len(x))), len(free))
    first = (np.searchsorted(free, places[::step]) - width // 2).clip(0, len(free) - width)
    nearest = free[first[:, None] + np.arange(width)].astype(np.int32)
    apart = abs(nearest - places[::step, None])
    weights = 1 - apart / (apart.max(1, keepdims=True) + 1)
    weights /= len(x) * weights.sum(1, keepdims=True)
    taken = jax.lax.collapse(jnp.moveaxis(x[:, nearest], (1, 3, 2), (0, 1, 2)), 3)
    return jax.lax.collapse(scaled(taken, np.sqrt(weights)[:, None, :, None]), 2)


def estimated_whitener(slot: Allocation, left: jax.Array, samples: int) -> jax.Array:
    """`w[symbols, subcarriers, Nr, Nr]`, which whitens what is like the `residuals` `left`.

    An interferer moves, so there is one for each DMRS position, and one from each two neighbours.
    Few samples scatter the weak eigenvalues. So each eigenvalue λ becomes 0.7 σ² + λ² / (λ + c σ²),
    which draws those near the noise floor σ² to it, and keeps the interferers'.
    """
    places = np.reshape(slot.dmrs_symbols, (-1, slot.dmrs_length)).mean(1)
    each = -(-samples // min(len(places), 2))
    roots = [nearby(slot, x, each) * 0.5**0.5 for x in jnp.split(left, len(places))]
    pairs = [[roots[i // 2], roots[(i + 1) // 2]] for i in range(2 * len(places) - 1)]
    root = jnp.concatenate([jnp.concatenate(pair, -1) for pair in pairs])
    floor = jnp.full(len(root), _noise_floor(slot, left, samples))
    damping = whitening_filter(root, 3 * (1 + left.shape[-1] / samples) * floor)
    w = whitening_filter(dot(root, dot(damping, root).conj().mT), 0.7 * floor)
    nearest = np.interp(range(slot.symbols), places, range(0, len(pairs), 2)).round()
    return w.reshape(len(pairs), -1, *w.shape[1:])[nearest.astype(np.int32)]


def _noise_floor(slot: Allocation, left: jax.Array, samples: int) -> jax.Array:
    """The harmonic mean of the eigenvalues, which strong interferers hardly move."""
    antennas, power = left.shape[-1], energy(left).mean()
    samples = min(max(samples, 3 * antennas), len(left) * 6 * slot.prbs * slot.cdm_groups)
    least = jnp.finfo(power.dtype).eps * power + jnp.finfo(power.dtype).tiny ** 0.5
    if samples < 2 * antennas:
        return power + least
    root = nearby(slot, left, samples, step=-(-samples // len(left)))
    inverse = energy(whitening_filter(root, jnp.full(len(root), least))).sum(-1).mean(-1)
    return (1 / inverse).mean() * samples / (samples - antennas)  # without Wishart's bias
