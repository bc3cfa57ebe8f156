"""How each user's channel changes over a slot, as its pilots show it."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import j0

from mpmht_jax.link.slot.allocation import Allocation
from mpmht_jax.receiver.estimators.delay_profile import Profile, pilot_whitener
from mpmht_jax.receiver.estimators.ports import Ports
from mpmht_jax.receiver.estimators.toeplitz import dot, energy, inverse_spectrum, solved

# The candidates' Doppler spreads and frequency offsets, as the phases in radians that they turn
# from one DMRS position to the next.
_WIDTHS = np.concatenate([[0], np.geomspace(0.02, 0.8, 10), np.linspace(1, 2.4, 9)])
_OFFSETS = np.fft.fftfreq(32, 1 / (2 * np.pi))[1:]
_DIRECT_SHARES, _DIRECT_COSINES = (0.6, 0.9, 0.98), np.linspace(-1, 1, 11)
_PRIORS = {"Jakes": 1, "direct path": 0.05, "offset": 0.005}
_SWEEPS = 4


class Motion(NamedTuple):
    """Each stream's correlation over time.

    Attributes:
        modes: Its eigenvectors over the DMRS positions, `[Nt, positions, modes]`.
        gains: Their eigenvalues, `[Nt, modes]`.
        correlation: Of each symbol with each position, `[Nt, symbols, positions]`.
        step: 1 minus the correlation of adjacent symbols, `[Nt]`.
    """

    modes: jax.Array
    gains: jax.Array
    correlation: jax.Array
    step: jax.Array


def fit_motion(
    seen: jax.Array, ports: Ports, profile: Profile, slot: Allocation, antennas: int
) -> Motion:
    """Each stream's, from `seen[Nt, positions, pilots, columns]`.

    Few antennas tell little, so it is the posterior mean over many candidates, and not the
    likeliest. One DMRS position shows no motion, which is then left to `drift`.
    """
    prior, gains, vectors, *correlations = _candidates(slot)
    covariance, noise, samples = _over_time(seen, ports, profile, antennas)
    modes = jnp.asarray(vectors, seen.dtype)
    met = jnp.einsum("hsm,pst,htm->phm", modes.conj(), covariance, modes, precision="highest").real
    predicted = jnp.asarray(gains, float)[None] + noise[:, None, None]
    # The power of the channel is left free, since it fades.
    scale = (jnp.maximum(met, noise[:, None, None] / 4) / predicted).mean(-1, keepdims=True)
    cost = samples[:, None] * jnp.log(scale * predicted).sum(-1)
    posterior = jax.nn.softmax(jnp.asarray(np.log(prior), float)[None] - cost).astype(seen.dtype)
    among, across, step = (
        jnp.tensordot(posterior, jnp.asarray(x, seen.dtype), 1, precision="highest")
        for x in correlations
    )
    return Motion(*jax.vmap(_eigenvectors)(among), across, step.real)


def _over_time(
    seen: jax.Array, ports: Ports, profile: Profile, antennas: int
) -> tuple[jax.Array, ...]:
    """For each stream, those of its user's filtered pilots.

    Returns their covariance `[Nt, positions, positions]` and their noise `[Nt]`, both over the
    power of their signal, and about how many independent samples `[Nt]` there are.
    """
    streams, positions, count, columns = seen.shape
    size, ones = profile.powers.shape[-1], jnp.ones((streams, 1), float)
    w = pilot_whitener(ports, profile, ones, ones)
    own = profile.correlation(2 * np.subtract.outer(np.arange(count), np.arange(count)))
    filtered = dot(own[:, None], solved(w, seen))
    products = jnp.einsum("pskc,ptkc->pst", filtered, seen.conj(), precision="highest")
    dimensions = (profile.powers * inverse_spectrum(w[:, 0], size)).sum(-1)
    siblings = jnp.asarray(ports.siblings, float)
    products = jnp.tensordot(siblings.astype(seen.dtype), products, 1, precision="highest")
    noise = profile.noise * columns * dot(siblings, dimensions)
    signal = jnp.maximum(jnp.trace(products, axis1=1, axis2=2).real / positions - noise, noise / 4)
    # Windows fade independently only as far as the channel varies within one.
    fading = (count * profile.powers.sum(1)) ** 2 / energy(own).sum((1, 2))
    samples = dot(siblings, antennas + columns * (fading - 1))
    return products / signal.astype(seen.dtype)[:, None, None], noise / signal, samples


@functools.lru_cache(16)
def _candidates(slot: Allocation) -> tuple[np.ndarray, ...]:
    """For each: its prior chance, its eigenvalues and eigenvectors, and three correlations.

    Those are among the DMRS positions, of all symbols with them, and 1 minus that of two symbols.
    """
    places = np.reshape(slot.dmrs_symbols, (-1, slot.dmrs_length)).mean(1)
    kinds: dict[str, list[tuple[float, ...]]] = {
        "Jakes": [(0, 0, 0)],
        "direct path": list(itertools.product(_DIRECT_SHARES, _DIRECT_COSINES, [0])),
        "offset": [(0, 0, offset) for offset in _OFFSETS],
    }
    rows = [
        (_PRIORS[kind] / len(shapes), width, *shape)
        for kind, shapes in kinds.items()
        for width, shape in itertools.product(_WIDTHS, shapes)
    ]
    prior, width, share, cosine, offset = np.array(rows if len(places) > 1 else rows[:1]).T[
        ..., None, None
    ]

    def correlation(symbols: np.ndarray) -> np.ndarray:
        lag = symbols / (np.diff(places).mean() if len(places) > 1 else 1)
        spread = (1 - share) * j0(width * lag) + share * np.exp(1j * cosine * width * lag)
        return spread * np.exp(1j * offset * lag)

    among, across = (
        correlation(np.subtract.outer(x, places)) for x in (places, range(slot.symbols))
    )
    gains, modes = np.linalg.eigh(among)
    return prior.ravel(), gains.clip(0), modes, among, across, 1 - correlation(np.ones(1)).ravel()


def _eigenvectors(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Those of a small Hermitian matrix, and their eigenvalues, by Jacobi's rotations."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)

    def sweep(_: int, vectors: jax.Array) -> jax.Array:
        for p, q in itertools.combinations(range(len(matrix)), 2):
            now = dot(vectors.conj().T, dot(matrix, vectors))
            angle = jnp.arctan2(2 * abs(now[p, q]), (now[p, p] - now[q, q]).real) / 2
            cos = jnp.cos(angle).astype(matrix.dtype)
            sin = jnp.sin(angle).astype(matrix.dtype) * jnp.where(
                now[p, q] == 0, 1, jnp.sign(now[p, q])
            )
            first, second = vectors[:, p], vectors[:, q]
            vectors = vectors.at[:, p].set(cos * first + sin.conj() * second)
            vectors = vectors.at[:, q].set(cos * second - sin * first)
        return vectors

    vectors = jax.lax.fori_loop(0, _SWEEPS, sweep, identity + 0 * matrix)
    return vectors, jnp.maximum((vectors.conj() * dot(matrix, vectors)).sum(0).real, 0)
