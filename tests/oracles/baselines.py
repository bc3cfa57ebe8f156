"""Textbook detectors in float64 NumPy, for one vector each, and the inputs that tests share."""

import itertools

import numpy as np
from scipy.special import logsumexp

from mpmht_jax.signals.modulation import Constellation

# BPSK, QPSK and 64-QAM on a tall channel. One shape serves most tests, so little is compiled.
SIZES = (1, 6, 2)
RECEIVE, COUNT = 4, 24


def gaussian(generator, *shape):
    return (generator.normal(size=shape) + 1j * generator.normal(size=shape)) / np.sqrt(2)


def draw(seed, snr_db=(0, 30), sizes=SIZES, receive=RECEIVE, count=COUNT):
    """Sent bits, and single-precision `(y, h, noise)` with SNRs spread over a range."""
    generator = np.random.default_rng(seed)
    constellations = [Constellation(size) for size in sizes]
    sent = [generator.integers(2**size, size=count) for size in sizes]
    x = np.stack([c.points[i] for c, i in zip(constellations, sent, strict=True)], axis=1)
    bits = np.concatenate([c.labels[i] for c, i in zip(constellations, sent, strict=True)], axis=1)
    noise = len(sizes) / 10 ** (np.linspace(*snr_db, count) / 10)
    h = gaussian(generator, count, receive, len(sizes))
    y = (h * x[:, None]).sum(-1) + np.sqrt(noise)[:, None] * gaussian(generator, count, receive)
    return bits, (np.complex64(y), np.complex64(h), np.float32(noise))


def each(oracle, y, h, noise, *more, **options):
    """Apply an oracle to every vector of a batch."""
    arrays = np.complex128(y), np.complex128(h), np.float64(noise), *more
    return np.array([oracle(*vector, **options) for vector in zip(*arrays, strict=True)])


def bit_llrs(scores, labels, combine):
    merge = logsumexp if combine == "log-sum" else np.max
    return np.array(
        [
            merge(np.append(scores[bit == 0], -np.inf))
            - merge(np.append(scores[bit == 1], -np.inf))
            for bit in labels.T
        ]
    )


def brute_force(y, h, noise, prior=0.0, sizes=SIZES, combine="max-log"):
    """Extrinsic LLRs over every transmit vector."""
    x = np.array(list(itertools.product(*(Constellation(size).points for size in sizes))))
    labels = np.array(list(itertools.product((0, 1), repeat=sum(sizes))))
    scores = -(abs(y - x @ h.T) ** 2).sum(1) / noise - (labels * prior).sum(1)
    return bit_llrs(scores, labels, combine) - prior


def demap(estimates, variances, sizes, combine="max-log"):
    return np.concatenate(
        [
            bit_llrs(-(abs(estimate - c.points) ** 2) / variance, c.labels, combine)
            for estimate, variance, c in zip(
                estimates, variances, map(Constellation, sizes), strict=True
            )
        ]
    )


def lmmse(y, h, noise, sizes=SIZES, combine="max-log"):
    w = h.conj().T @ np.linalg.inv(h @ h.conj().T + noise * np.eye(len(h)))
    gain = np.diag(w @ h).real
    return demap(w @ y / gain, 1 / gain - 1, sizes, combine)


def zf(y, h, noise, sizes=SIZES):
    w = np.linalg.pinv(h)
    return demap(w @ y, noise * (abs(w) ** 2).sum(1), sizes)


def qr_zf(y, h, noise, sizes=SIZES):
    q, r = np.linalg.qr(h)
    z, estimates = q.conj().T @ y, np.zeros(len(sizes), complex)
    for k in reversed(range(len(sizes))):
        estimates[k], points = z[k] / r[k, k], Constellation(sizes[k]).points
        z = z - r[:, k] * points[abs(estimates[k] - points).argmin()]
    return demap(estimates, noise / abs(np.diag(r)) ** 2, sizes)


def ep(y, h, noise, detector, sizes=SIZES):
    """Each cavity is computed afresh, as the linear estimate with its own site left out."""
    constellations = [Constellation(size) for size in sizes]
    axes = [
        (turn * h[:, i], axis)
        for i, c in enumerate(constellations)
        for turn, axis in ((1, c.real), (1j, c.imag))
        if axis.bits
    ]
    a = np.stack([np.append(column.real, column.imag) for column, _ in axes], axis=1)
    y, weakest = np.append(y.real, y.imag), 1 / np.array([np.mean(x.levels**2) for _, x in axes])
    precision, shift = weakest.copy(), np.zeros(len(axes))
    for _ in range(detector.iterations):
        llrs, fresh = [], []
        for i, (_, axis) in enumerate(axes):
            others = np.delete(a, i, 1)
            spread = others / np.delete(precision, i) @ others.T + noise / 2 * np.eye(len(y))
            w = np.linalg.solve(spread, a[:, i])
            seen, pull = w @ a[:, i], w @ (y - others @ np.delete(shift / precision, i))
            scores = pull * axis.levels - seen * axis.levels**2 / 2
            p = np.exp(scores - logsumexp(scores))
            mean = p @ axis.levels
            least = 1 / (detector.confidence * (seen + weakest[i]))
            site = max(1 / max(p @ (axis.levels - mean) ** 2, least) - seen, 0.05 * weakest[i])
            fresh.append((site, (site + seen) * mean - pull))
            llrs.append(list(bit_llrs(scores, axis.labels, "log-sum")))
        old = np.array([precision, shift])
        precision, shift = detector.damping * old + (1 - detector.damping) * np.transpose(fresh)
    ordered = []
    for size in sizes:
        own = [llrs.pop(0) for _ in range(min(size, 2))]
        ordered += [own[bit % 2][bit // 2] for bit in range(size)]
    return np.array(ordered)


def mmse_pic(y, h, noise, prior, sizes=SIZES):
    """Each real axis is filtered after the means of all others are taken away."""
    axes, first = [], 0
    for i, c in enumerate(map(Constellation, sizes)):
        for start, (turn, axis) in enumerate(((1, c.real), (1j, c.imag))[: c.bits]):
            bits = np.arange(first + start, first + c.bits, 2)
            column = np.append((turn * h[:, i]).real, (turn * h[:, i]).imag)
            axes.append((column, axis, bits, -axis.labels.astype(int) @ prior[bits]))
        first += c.bits
    a, y, llr = np.stack([x[0] for x in axes], 1), np.append(y.real, y.imag), np.zeros(first)
    chances = [(np.exp(s - logsumexp(s)), axis.levels) for _, axis, _, s in axes]
    mean = np.array([p @ x for p, x in chances])
    variance = np.array([p @ x**2 for p, x in chances]) - mean**2
    for i, (column, axis, bits, scores) in enumerate(axes):
        others = np.delete(a, i, 1)
        spread = others * np.delete(variance, i) @ others.T + noise / 2 * np.eye(len(y))
        w = np.linalg.solve(spread, column)
        seen, pull = w @ column, w @ (y - others @ np.delete(mean, i))
        scores = scores + pull * axis.levels - seen * axis.levels**2 / 2
        llr[bits] = bit_llrs(scores, axis.labels, "log-sum")
    return llr - prior


def kbest(y, h, noise, size, k):
    """Keep the k paths that are likeliest with the undecided axes taken as Gaussian."""
    streams, axis = h.shape[1], Constellation(size).real
    left, order = list(range(streams)), []
    while left:
        gram = h[:, left].conj().T @ h[:, left] + noise * np.eye(len(left))
        order.append(left.pop(np.diag(np.linalg.inv(gram)).real.argmin()))
    columns = np.stack([turn * h[:, i] for i in order for turn in (1j, 1)], axis=1)
    a, y = np.vstack([columns.real, columns.imag]), np.append(y.real, y.imag)
    paths = np.zeros((1, 0), int)
    for depth in range(1, 2 * streams + 1):
        paths = np.array([[*path, level] for path in paths for level in range(axis.size)])
        rest = y - axis.levels[paths] @ a[:, :depth].T
        spread = a[:, depth:] @ a[:, depth:].T + noise * np.eye(len(y))
        metrics = (rest * np.linalg.solve(spread, rest.T).T).sum(1)
        kept = metrics.argsort()[:k]
        paths, metrics = paths[kept], metrics[kept]
    labels = axis.labels[paths].reshape(len(paths), streams, 2, -1)[:, np.argsort(order), ::-1]
    return bit_llrs(-metrics, labels.swapaxes(2, 3).reshape(len(paths), -1), "max-log")
