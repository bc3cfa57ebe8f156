"""Bit LLRs from scores on the PAM axes, for detectors that treat each axis as a real variable."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.fusion import materialized
from mpmht_jax.signals.linear_filter import gram_matrix
from mpmht_jax.signals.modulation import Axis, Constellation
from mpmht_jax.signals.planes import Planes, fold, rows, total

COMBINE = ("max-log", "log-sum")


@dataclass(frozen=True)
class RealAxes:
    """The n axes that carry bits: stream by stream, real before imaginary. BPSK has only one.

    Tables have a row for each of the L levels of the largest axis. A smaller axis repeats its
    levels to fill them, which changes no LLR, mean or variance.
    """

    constellations: tuple[Constellation, ...]

    @property
    def axes(self) -> list[Axis]:
        """The n axes."""
        return [axis for c in self.constellations for axis in (c.real, c.imag) if axis.bits]

    @property
    def levels(self) -> np.ndarray:
        """Amplitudes `[L, n]`."""
        most = max(axis.size for axis in self.axes)
        return np.stack([np.resize(axis.levels, most) for axis in self.axes], axis=1)

    @property
    def bits(self) -> list[tuple[int, int]]:
        """For each bit of a vector, its axis and its place in that axis's label."""
        bits, first = [], 0
        for c in self.constellations:
            bits += [(first + bit % 2, bit // 2) for bit in range(c.bits)]
            first += min(c.bits, 2)
        return bits

    def select(self, x: Planes) -> jax.Array:
        """The real coordinates `[n, ...]` of `x[Nt, ...]`."""
        used = [axis.bits > 0 for c in self.constellations for axis in (c.real, c.imag)]
        both = jnp.stack([x.re, x.im], axis=1).reshape(-1, *x.shape[1:])
        return both if all(used) else rows(both, np.flatnonzero(used))

    def match(self, h: Planes, y: Planes) -> jax.Array:
        """The matched filter's output hᴴy in real coordinates, `[n, T]`."""
        return self.select((h.conj() * y[:, None]).sum())

    def gram(self, h: Planes) -> jax.Array:
        """hᴴh in real coordinates, `[n, n, T]`."""
        gram = gram_matrix(h)
        # The column of an imaginary axis is j times that of its real axis.
        columns = Planes(self.select(gram), self.select(Planes(-gram.im, gram.re)))
        return self.select(columns.transpose())

    def columns(self, h: Planes, y: Planes, noise: jax.Array) -> jax.Array:
        """The columns of h in real coordinates, and then y, over σ: `[n + 1, 2·Nr, T]`."""
        real, turned = jnp.concatenate([h.re, h.im]), jnp.concatenate([-h.im, h.re])
        both = self.select(Planes(real, turned).transpose()), jnp.concatenate([y.re, y.im])[None]
        return jnp.concatenate(both) * jax.lax.rsqrt(noise)[None, None]

    def scores(self, matched: jax.Array, precision: jax.Array) -> jax.Array:
        """The log-likelihood 2·matched·x − precision·x² of each level x, `[L, n, T]`.

        Unlike an estimate and its variance, this form stays finite for a silent stream.
        """
        levels = jnp.asarray(self.levels[..., None], matched.dtype)
        return levels * (2 * matched[None] - precision[None] * levels)

    def prior_scores(self, prior: jax.Array) -> jax.Array:
        """The log-probability `[L, n, T]` of each level under LLRs `[total bits, T]`; 0 at most."""
        axes, shape = self.axes, self.levels.shape
        numbers, scores = {bit: number for number, bit in enumerate(self.bits)}, 0 * prior[None, :1]
        for place in range(max(axis.bits for axis in axes)):
            # An axis without this place takes an LLR of 0.
            own = np.array([numbers.get((i, place), -1) for i in range(len(axes))])
            llr = jnp.where(own[:, None] < 0, 0, rows(prior, own))[None]
            ones = [np.resize(axis.labels[:, min(place, axis.bits - 1)], shape[0]) for axis in axes]
            # One shared term keeps the derivative right at a prior of exactly zero.
            scores += jnp.where(np.stack(ones, 1)[..., None] == 1, -llr, 0)
            scores += jnp.minimum(llr, 0)
        return materialized(scores)

    def llr(self, scores: jax.Array, combine: str) -> jax.Array:
        """Turn the log-likelihoods `[L, n, T]` of the levels into LLRs `[total bits, T]`."""
        axes, half = self.axes, len(scores) // 2
        members = [
            [np.resize(np.flatnonzero(axes[i].labels[:, place] == bit), half) for bit in (0, 1)]
            for i, place in self.bits
        ]
        owners = np.array([i for i, _ in self.bits])
        zero, one = merge(
            materialized(rows(materialized(scores), np.transpose(members), owners)), combine
        )
        return zero - one

    def demap(self, matched: Planes, precision: jax.Array, combine: str) -> jax.Array:
        """LLRs of streams `[Nt, T]` that are each seen alone in Gaussian noise, as in `scores`."""
        scores = self.scores(
            *materialized((self.select(matched), self.select(Planes(precision, precision))))
        )
        return self.llr(scores, combine)


def merge(scores: jax.Array, combine: str) -> jax.Array:
    """The log-likelihood of a union: the maximum or the log-sum-exp over a short first axis."""
    best = fold(jnp.maximum, scores)
    if combine == "max-log" or len(scores) == 1:
        return best
    best = jax.lax.stop_gradient(best)
    return best + jnp.log(total(jnp.exp(scores - best[None])))
