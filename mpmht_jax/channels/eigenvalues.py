"""Exact draws of the eigenvalues of hᴴh, for a Rayleigh h with a large condition number.

With n eigenvalues and a = |Nr − Nt|, their density is proportional to
Π λᵢᵃ exp(−λᵢ) Π (λᵢ − λⱼ)². Those of B Bᵀ have this law, where B is bidiagonal with independent
Gamma-distributed squares. Two proposals for rejection sampling are built on that:

- *Plain*: all n eigenvalues, kept if they are far enough apart.
- *Tilted*, for rare events. The smallest eigenvalue t must lie below λ₁/minimum², and has density
  tᵃ near zero. So the other n − 1 are drawn with a + 2 in place of a, and weighted towards a large
  λ₁ by raising the first Gamma shape by k = a + 1, which multiplies their density by the complete
  symmetric polynomial hₖ(λ) ≥ λ₁ᵏ. Then t is drawn from tᵃ on its interval, and the whole is kept
  with probability exp(−t) Π (1 − t/λᵢ)² λ₁ᵏ/hₖ(λ).
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.runtime.sharding import varying
from mpmht_jax.signals.draws import split_key, uniforms

LEAST_ACCEPTANCE = 1e-3
_LARGEST = 1e5


class Regimes(NamedTuple):
    """The minimums that allow each proposal, and from which the tilted one is the faster."""

    plain_until: float
    tilted_from: float
    change: float


def check_minimum(rank: int, longer: int, minimum: float) -> None:
    """Refuse a minimum at which neither proposal is accepted often enough."""
    regimes = _regimes(rank, longer)
    if regimes.plain_until < minimum < regimes.tilted_from:
        raise ValueError(
            f"minimum={minimum:g} cannot be sampled for {longer}×{rank} matrices: it is too rare "
            "to wait for, and too mild for the method for rare events; raise it or lower it"
        )


def conditioned_eigenvalues(
    key: jax.Array, draws: int, rank: int, longer: int, minimum: ArrayLike
) -> jax.Array:
    """Draw `[rank, draws]` eigenvalues, largest first, whose range exceeds `minimum` squared.

    They are NaN for a minimum that cannot be sampled. Rejection has no derivative.
    """
    regimes, least = _regimes(rank, longer), jax.lax.stop_gradient(jnp.asarray(minimum, float))
    usable = (least <= regimes.plain_until) | (least >= regimes.tilted_from)
    usable &= (least >= 1) & (least <= _LARGEST)
    # A proposal that is not chosen is asked for nothing, since it might never be accepted.
    plain, tilted = (
        _sample(key, draws, rank, longer, least, tilt, usable & ((least > regimes.change) == tilt))
        for tilt in (False, True)
    )
    return jnp.where(usable, plain + tilted, jnp.nan)


def _sample(
    key: jax.Array,
    draws: int,
    rank: int,
    longer: int,
    minimum: jax.Array,
    tilted: bool,
    wanted: jax.Array,
) -> jax.Array:
    """Rejection sampling with one proposal; zeros if it is not `wanted`."""
    shapes, power = _gamma_shapes(rank, longer, tilted), longer - rank + 1
    proposals = max(draws, 64)

    def propose(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        uniform = 1 - uniforms(key, (int(shapes.sum()) + 2, proposals))
        parts = jnp.split(-jnp.log(uniform[2:]), np.cumsum(shapes)[:-1].tolist())
        values = _eigenvalues(jnp.stack([part.sum(0) for part in parts]))
        if not tilted:
            return values, values[0] > minimum**2 * values[-1]
        least, chance = _add_least(values, uniform[0], power, minimum)
        chance /= _complete_symmetric(values / values[:1], power)
        return jnp.concatenate([values, least[None]]), uniform[1] <= chance

    def collect(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        key, filled, kept = carry
        key, fresh = split_key(key)
        values, accepted = propose(fresh)
        slots = jnp.where(accepted, filled + jnp.cumsum(accepted, dtype=jnp.int32) - 1, draws)
        return (
            key,
            filled + accepted.sum(dtype=jnp.int32),
            kept.at[:, slots].set(values, mode="drop"),
        )

    empty = varying((jnp.int32(0), jnp.zeros((rank, draws))), (jax.random.key_data(key), minimum))
    start: tuple[jax.Array, ...] = key, *empty
    return jax.lax.while_loop(lambda carry: wanted & (carry[1] < draws), collect, start)[2]


def _gamma_shapes(rank: int, longer: int, tilted: bool) -> np.ndarray:
    """The shapes of the squares of B, diagonal and subdiagonal entries in turn."""
    size, rows = (rank - 1, longer + 1) if tilted else (rank, longer)
    shapes = np.stack([rows - np.arange(size), size - 1 - np.arange(size)], 1).ravel()[:-1]
    shapes[0] += tilted * (longer - rank + 1)
    return shapes


def _add_least(values: Any, uniform: Any, power: int, minimum: Any) -> tuple[Any, Any]:
    """Propose t, and return it with exp(−t) Π (1 − t/λᵢ)². Takes NumPy or JAX arrays."""
    least = values[0] / minimum**2 * uniform ** (1 / power)
    return least, math.e**-least * ((1 - least[None] / values).clip(0) ** 2).prod(0)


def _complete_symmetric(x: jax.Array, degree: int) -> jax.Array:
    """The sum of all monomials of one degree in the variables `x[n, draws]`."""
    return jax.lax.fori_loop(0, degree, lambda _, h: jnp.cumsum(x * h, 0), jnp.ones_like(x))[-1]


def _eigenvalues(squares: jax.Array) -> jax.Array:
    """The eigenvalues `[n, draws]` of B Bᵀ, largest first, by bisection on their logarithm."""
    size = (len(squares) + 1) // 2
    smaller = jnp.arange(size)[::-1, None]

    def halve(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        guess, ratio = carry
        # By Sylvester's law, B Bᵀ − guess·I has a negative pivot per eigenvalue below the guess.
        pivot = squares[:1] - guess
        shift, below = -guess, (pivot < 0).astype(smaller.dtype)
        for i in range(1, size):
            shift = squares[2 * i - 1][None] * shift / jnp.where(pivot == 0, guess, pivot) - guess
            pivot = squares[2 * i][None] + shift
            below += (pivot < 0).astype(below.dtype)
        return guess * jnp.where(below > smaller, 1 / ratio, ratio), jnp.sqrt(ratio)

    # The search spans 32 nepers below the trace.
    guess = jnp.broadcast_to(squares.sum(0) * math.exp(-16), (size, squares.shape[1]))
    steps, ratio = jnp.finfo(guess.dtype).nmant + 4, jnp.asarray(math.exp(8), guess.dtype)
    return jax.lax.fori_loop(0, steps, halve, (guess, ratio))[0]


@lru_cache
def _regimes(rank: int, longer: int) -> Regimes:
    """From a small trial of both proposals. They draw from the same law, at different speeds."""
    generator, trials = np.random.default_rng(0), 4096

    def eigenvalues(tilted: bool) -> np.ndarray:
        shapes = _gamma_shapes(rank, longer, tilted)
        entry = np.arange(len(shapes))
        bidiagonal = np.zeros((trials, rank - tilted, rank - tilted))
        bidiagonal[:, (entry + 1) // 2, entry // 2] = generator.gamma(
            shapes, 1, (trials, len(entry))
        )
        return np.linalg.svd(np.sqrt(bidiagonal), compute_uv=False).T ** 2

    whole, rest, uniform = eigenvalues(False), eigenvalues(True), generator.random(trials)

    def plain(minimum: float) -> float:
        return np.mean(whole[0] > minimum**2 * whole[-1])

    def tilted(minimum: float) -> float:
        _, chance = _add_least(rest, uniform, longer - rank + 1, minimum)
        # The product is a lower bound on λ₁ᵏ/hₖ(λ).
        return np.mean(chance * (1 - rest[1:] / rest[0]).prod(0))

    return Regimes(
        _onset(lambda minimum: plain(minimum) < LEAST_ACCEPTANCE),
        _onset(lambda minimum: tilted(minimum) >= LEAST_ACCEPTANCE),
        _onset(lambda minimum: tilted(minimum) > plain(minimum)),
    )


def _onset(holds: Callable[[float], bool]) -> float:
    """The minimum from which on a condition holds, by bisection on its logarithm."""
    low, high = 0.5, 2 * _LARGEST
    for _ in range(40):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
