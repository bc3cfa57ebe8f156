"""Random MIMO problems, and their exact LLRs by trying every vector, in float64."""

import itertools

import numpy as np
from scipy.special import logsumexp

from mpmht_jax.signals.modulation import Constellation


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * 0.5**0.5


def problem(sizes, receive, noise, count=24, seed=0):
    """Return y, h and the bits sent, for streams of `sizes` bits."""
    rng = np.random.default_rng(seed)
    x, bits = labelled(sizes, np.stack([rng.integers(2**m, size=count) for m in sizes], 1))
    h = gaussian(rng, count, receive, len(sizes))
    return (h @ x[..., None])[..., 0] + noise**0.5 * gaussian(rng, count, receive), h, bits


def labelled(sizes, indices):
    """The symbols and the bits of the vectors `indices[vectors, Nt]`."""
    columns = list(zip(map(Constellation, sizes), np.transpose(indices), strict=True))
    return np.stack([c.points[i] for c, i in columns], 1), np.hstack(
        [c.labels[i] for c, i in columns]
    )


def bit_scores(scores, bits, combine):
    """Merge the log-probabilities of vectors into those `[2, bits]` of each bit value."""
    merge = np.max if combine == "max-log" else logsumexp
    return np.stack([merge(np.where(bits == b, scores[:, None], -np.inf), axis=0) for b in (0, 1)])


def exact_llr(y, h, noise, sizes, combine="max-log", prior=None):
    """The LLRs of a batch; extrinsic ones if there is a prior."""
    x, bits = labelled(sizes, list(itertools.product(*(range(2**m) for m in sizes))))
    prior = np.zeros((len(y), sum(sizes))) if prior is None else prior
    scores = -(abs(y[..., None] - h @ x.T) ** 2).sum(1) / noise - prior @ bits.T
    return np.array([np.subtract(*bit_scores(row, bits, combine)) for row in scores]) - prior
