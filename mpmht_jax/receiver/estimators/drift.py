"""How fast an estimate from one DMRS position ages, as the slot's data show it.

An old estimate blurs the equalised constellations, and leaves power outside the space of its
columns. Candidate speeds are weighed by how well they explain both. No symbol is decided, so this
also works where most decisions would be wrong.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.receiver.estimators.pilots import Pilots
from mpmht_jax.receiver.estimators.toeplitz import dot, energy
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.modulation import Constellation
from mpmht_jax.signals.whitening import whitening_filter

_TONES = 48
_SPEEDS = 14
_FASTEST = 0.5  # the exponent of the loss of correlation, one symbol from the pilots
_SLOWEST = 0.02  # the error on the furthest symbol, over the noise
# The share of a change that scatters to all antennas, with its prior chance. The rest keeps each
# stream's direction, as a direct path or a frequency offset does.
_KINDS = {1.0: 0.85, 0.1: 0.1, 0.0: 0.05}
_STILL = 0.5  # the prior chance of the slowest speed


class _Equalised(NamedTuple):
    """Unbiased estimates `z[symbols, tones, Nt]`, and the power `left[symbols, tones]` beside them.

    Each has a gain for the noise at an antenna, and one for the streams that the filter leaks.
    """

    z: jax.Array
    z_noise: jax.Array
    z_leak: jax.Array
    left: jax.Array
    left_noise: jax.Array
    left_leak: jax.Array


def is_blind(pilots: Pilots) -> bool:
    """Whether the pilots cannot show motion, and the data can."""
    return pilots.grid is not None and len(pilots.slot.dmrs_symbols) == pilots.slot.dmrs_length


def drift(pilots: Pilots, h: jax.Array, variance: jax.Array, noise: jax.Array) -> jax.Array:
    """1 minus the channel's correlation with that at the pilots, `[data symbols]`.

    Args:
        h: The estimate at the pilots, `[subcarriers, Nr, Nt]`.
        variance: Its error's, `[subcarriers, Nt]`.
        noise: The variance of the noise.
    """
    slot = pilots.slot
    tones = np.linspace(0, slot.subcarriers - 1, min(slot.subcarriers, _TONES)).astype(np.int32)
    symbols = np.setdiff1d(slot.data_symbols, slot.dmrs_symbols).astype(np.int32)
    ages = (np.arange(slot.symbols) - np.mean(slot.dmrs_symbols)) ** 2
    assert pilots.grid is not None
    y, h, noise = jax.lax.stop_gradient(
        (pilots.grid[symbols][:, tones], h[tones], (noise + variance.sum(-1))[tones])
    )
    unit = jax.lax.rsqrt(energy(h).sum(-1).mean() + noise.mean())
    h, noise = scaled(h, unit), noise * unit**2
    seen, power = _equalised(scaled(y, unit), h, noise), energy(h).sum(-1).mean()

    def likelihood(candidate: tuple[jax.Array, jax.Array]) -> jax.Array:
        speed, scattered = candidate
        changed = -jnp.expm1(-2 * speed * jnp.asarray(ages[symbols, None], float))
        white = noise[None] + scattered * changed * power
        return _likelihood(seen, pilots.stream_bits, changed, (1 - scattered) * changed, white)

    speeds = jnp.geomspace(_SLOWEST * noise.mean() / float(2 * ages.max()), _FASTEST, _SPEEDS)
    chances = np.append(_STILL, np.full(_SPEEDS - 1, (1 - _STILL) / (_SPEEDS - 1)))
    prior = jnp.asarray(np.log(np.outer(chances, list(_KINDS.values()))), float)
    candidates = jnp.meshgrid(speeds, jnp.asarray(list(_KINDS), float), indexing="ij")
    scores = jax.lax.map(likelihood, tuple(x.ravel() for x in candidates)).reshape(prior.shape)
    posterior = jax.nn.softmax(scores + prior, axis=(0, 1)).sum(1)
    lost = -jnp.expm1(-jnp.outer(jnp.asarray(ages[list(slot.data_symbols)], float), speeds))
    # Silence shows nothing.
    return jnp.nan_to_num(dot(lost, posterior))


def _equalised(y: jax.Array, h: jax.Array, noise: jax.Array) -> _Equalised:
    """By the LMMSE filter of `h[tones, Nr, Nt]` in `noise[tones]`."""
    antennas, streams = h.shape[1:]
    root = whitening_filter(h.conj().mT, noise)
    w = dot(root.conj().mT, dot(root, h.conj().mT))
    passed, x = dot(w, h), (w[None] * y[:, :, None]).sum(-1)
    gain = jnp.diagonal(passed, axis1=1, axis2=2).real + jnp.finfo(noise.dtype).eps
    missed = jnp.eye(streams, dtype=h.dtype)[None] - passed
    return _Equalised(
        scaled(x, 1 / gain),
        energy(w).sum(-1) / gain**2,
        scaled(energy(passed), 1 - np.eye(streams)).sum(-1) / gain**2,
        energy(y - (h[None] * x[:, :, None]).sum(-1)).sum(-1),
        max(antennas - streams, 0) + energy(missed).sum((1, 2)) * float(antennas > streams),
        energy(dot(h, missed)).sum((1, 2)),
    )


def _likelihood(
    seen: _Equalised, bits: tuple[int, ...], changed: jax.Array, turned: jax.Array, white: jax.Array
) -> jax.Array:
    """Its logarithm, where a share `changed[symbols, 1]` of the channel's power is new.

    The share `turned` stays in each stream's direction. The noise is `white[symbols, tones]`.
    """
    signal = 1 - changed + turned
    blur = turned[..., None] + signal[..., None] * seen.z_leak[None]
    blur += white[..., None] * seen.z_noise[None] + jnp.finfo(blur.dtype).eps ** 2
    axes = [axis for x in map(Constellation, bits) for axis in (x.real, x.imag)]
    # Repeating the levels of a small constellation adds a constant.
    levels = np.stack([np.resize(x.levels, max(x.size for x in axes)) for x in axes], 1)
    centres = scaled(jnp.sqrt(1 - changed)[None, ..., None], levels[:, None, None])
    parts = jax.lax.collapse(jnp.stack([seen.z.real, seen.z.imag], -1), 2)
    fits = jax.nn.logsumexp(-((parts[None] - centres) ** 2) / blur.repeat(2, -1)[None], 0)
    expected = white * seen.left_noise[None] + signal * seen.left_leak[None]
    expected += jnp.finfo(expected.dtype).tiny
    outside = seen.left_noise[None] * (jnp.log(expected) + seen.left / expected)
    return fits.sum() - jnp.log(blur).sum() - outside.sum()
