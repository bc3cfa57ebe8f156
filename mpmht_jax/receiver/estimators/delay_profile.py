"""Each stream's power over delay, and the noise, as one slot's pilots show them.

They are fitted by maximum likelihood, with the multiplicative updates of sparse Bayesian learning.
A profile covers early paths too, so a timing offset needs no step of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.fft import dct

from mpmht_jax.receiver.estimators.ports import Ports
from mpmht_jax.receiver.estimators.toeplitz import dot, energy, inverse_spectrum, solved, whitener
from mpmht_jax.signals.broadcasting import scaled

_OVERSAMPLING = 4  # delays in each resolution cell
_ROUNDS = 5
_PREFIX = 0.14  # the cyclic prefix, as a share of the delays that pilots tell apart
# How many standard deviations a delay must stand out of the noise: within the prefix, and outside.
_NEAR, _FAR = 0.75, 4.0


class Profile(NamedTuple):
    """The power `[Nt, delays]` of each stream's channel, and the `noise` on a despread pilot.

    Delay d turns the channel by d / delays of a cycle from one pilot to the next. The last quarter
    of them are negative.
    """

    powers: jax.Array
    noise: jax.Array

    def correlation(self, lags: np.ndarray) -> jax.Array:
        """Each stream's E[h(f + lag) h*(f)], `[Nt, *lags.shape]`, for lags in subcarriers."""
        size = self.powers.shape[-1]
        late, early = jnp.split(self.powers, [3 * size // 4], axis=-1)
        spectrum = jnp.fft.fft(jnp.concatenate([late, jnp.zeros_like(self.powers), early], -1))
        return spectrum[:, (lags % (2 * size)).astype(np.int32)]


def pilot_whitener(ports: Ports, profile: Profile, own: jax.Array, other: jax.Array) -> jax.Array:
    """Each port's `whitener`, `[Nt, modes, pilots, pilots]`.

    In each mode its own profile has the gain `own[Nt, modes]`, and its partner's the gain `other`.
    """
    size = profile.powers.shape[-1]
    theirs = jnp.roll(dot(jnp.asarray(ports.partners, float), profile.powers), size // 2, -1)
    powers = own[..., None] * profile.powers[:, None] + other[..., None] * theirs[:, None]
    return whitener(jnp.fft.fft(powers)[..., : size // _OVERSAMPLING], profile.noise)


def fit_profile(seen: jax.Array, ports: Ports, floor: jax.Array) -> Profile:
    """The profile of `seen[Nt, positions, pilots, columns]`, with a noise of at least `floor`."""
    _, positions, count, columns = seen.shape
    size = _OVERSAMPLING * count
    # Whatever the Doppler shift, these modes over time are nearly uncorrelated.
    basis = jnp.asarray(dct(np.eye(positions), norm="ortho", axis=0), seen.dtype)
    modes = jnp.einsum("ms,pskc->pmkc", basis, seen, precision="highest")
    siblings, partners = (jnp.asarray(x, float) for x in (ports.siblings, ports.partners))
    allowed, margin = _delays(size, ports)
    barrier = jnp.asarray(1 + margin / np.sqrt(columns * ports.siblings.sum(1))[:, None], float)

    least = jnp.asarray(1e-6 * allowed[None] / size, float)  # from which a delay can grow again

    def spectrum(x: jax.Array) -> jax.Array:
        return energy(jnp.fft.fft(x.conj().mT, size)).mean(-2)

    def refine(_: int, last: tuple[Profile, jax.Array]) -> tuple[Profile, jax.Array]:
        """Multiply each unknown by the energy that it meets, over the energy that it predicts."""
        (powers, noise), gains = last
        w = pilot_whitener(ports, last[0], gains, dot(partners, gains))
        weighted = solved(w, modes)
        met, predicted = spectrum(weighted), inverse_spectrum(w, size)
        # A user's layers share the shape of their profile.
        over_delay = [
            dot(siblings, (x * gains[..., None]).sum(1) * powers.sum(1, keepdims=True))
            for x in (met, predicted)
        ]
        new = powers * over_delay[0] / (over_delay[1] * barrier) + least * noise
        over_mode = [(x * new[:, None]).sum(-1) for x in (met, predicted)]
        gains = gains * jnp.sqrt(over_mode[0] / over_mode[1]) + 1e-9
        mean = gains.mean(1, keepdims=True)
        noise = jnp.maximum(noise * met.sum() / predicted.sum(), floor)
        return Profile(new * mean + least * noise, noise), gains / mean

    taper = np.hanning(count + 2)[1:-1]
    start = spectrum(scaled(modes, (taper / np.linalg.norm(taper))[:, None]))
    noise = jnp.maximum(jnp.median(start.mean((0, 1))), floor)
    above = (
        jnp.maximum(start - noise, 0.02 * noise) * jnp.asarray(allowed, float)[None, None] / size
    )
    shape, strength = dot(siblings, above.mean(1) / barrier), above.sum(-1)
    mean = strength.mean(1, keepdims=True)
    first = Profile(shape / shape.sum(1, keepdims=True) * mean, noise)
    return jax.lax.fori_loop(0, _ROUNDS, refine, (first, strength / mean))[0]


def _delays(size: int, ports: Ports) -> tuple[np.ndarray, np.ndarray]:
    """Which delays a stream may have, and by how much each must stand out."""
    delay = (np.arange(size) / size + 0.25) % 1 - 0.25
    allowed = (delay >= -1 / 8) & (delay < 3 / 8) if ports.partners.any() else delay < 1
    return allowed, np.where((delay > -_PREFIX / 2) & (delay < _PREFIX), _NEAR, _FAR)
