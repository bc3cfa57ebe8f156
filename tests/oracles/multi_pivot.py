"""The multi-pivot detectors for one vector, in float64 and with no shared triangularisation."""

import numpy as np
from oracles.baselines import mmse_pic
from oracles.brute_force import bit_scores, labelled
from scipy.special import logsumexp, softmax

from mpmht_jax.signals.modulation import Constellation


def regularised_gram(h, noise):
    return h.conj().T @ h + noise * np.eye(h.shape[1])


def sorted_orders(h, noise, pivots=None):
    def errors(streams):
        return np.linalg.inv(regularised_gram(h[:, streams], noise)).diagonal().real

    streams = list(range(h.shape[1]))
    orders = []
    for pivot in np.argsort(-errors(streams))[:pivots]:
        left = [stream for stream in streams if stream != pivot]
        orders.append([pivot] + [left.pop(errors(left).argmin()) for _ in streams[1:]])
    return orders


def windows(y, h, noise, sizes, width=None):
    """For each stream, the indices of the points whose levels are the nearest to its estimate."""
    weights = np.linalg.solve(regularised_gram(h, noise), h.conj().T)
    found = []
    for m, estimate in zip(sizes, weights @ y / (weights @ h).diagonal(), strict=True):
        points, kept = Constellation(m).points, True
        for axis in (np.real, np.imag):
            nearest = sorted(set(axis(points)), key=lambda x: abs(x - axis(estimate)))[:width]
            kept &= np.isin(axis(points), nearest)
        found.append(np.flatnonzero(kept))
    return found


def candidates(y, h, sizes, orders, bias=0.0, values=None):
    """One array of point indices `[|X|, Nt]` per order; `bias` is σ² for MMSE estimates.

    With the `values` of `windows`, a pivot takes only those.
    """
    points = [Constellation(m).points for m in sizes]
    lists = []
    for pivot, *left in orders:
        found = np.zeros((len(points[pivot]), len(sizes)), int)
        found[:, pivot] = np.arange(len(found))
        rest = y - np.outer(points[pivot], h[:, pivot])
        while left:
            weights = np.linalg.solve(regularised_gram(h[:, left], bias), h[:, left].conj().T)[0]
            stream = left.pop(0)
            estimate = rest @ weights / (weights @ h[:, stream])
            found[:, stream] = abs(estimate[:, None] - points[stream]).argmin(1)
            rest = rest - np.outer(points[stream][found[:, stream]], h[:, stream])
        lists.append(found if values is None else found[values[pivot]])
    return lists


def scored(y, h, noise, sizes, indices, prior=None):
    """The log-probability and the bits of each vector."""
    x, bits = labelled(sizes, indices)
    scores = -(abs(y - x @ h.T) ** 2).sum(1) / noise
    return scores if prior is None else scores - bits @ prior, bits


def list_detection(y, h, noise, sizes, lists, combine="max-log"):
    """The LLRs, ranks and agreement of candidate lists."""
    everything = np.vstack(lists)
    llr = np.subtract(
        *bit_scores(*scored(y, h, noise, sizes, np.unique(everything, axis=0)), combine)
    )
    scores, bits = scored(y, h, noise, sizes, everything)
    competitor = bit_scores(scores, bits, "max-log").min(0)
    alpha = (scores[:, None] > competitor + 1e-9).sum(0) / (len(scores) - 1)
    alpha = alpha.clip(max=1)
    best = [b[s.argmax()] for s, b in (scored(y, h, noise, sizes, found) for found in lists)]
    return llr, alpha, (np.array(best) == (llr < 0)).mean(0)


def soft_llr(y, h, noise, sizes, prior=None, window=None):
    """Soft feedback over whole constellations, joined with the best listed vector."""
    values = windows(y, h, noise, sizes, window)
    prior = np.zeros(sum(sizes)) if prior is None else prior
    constellations = [Constellation(m) for m in sizes]
    own = np.split(prior, np.cumsum(sizes)[:-1])
    log_prior = [-c.labels @ llr for c, llr in zip(constellations, own, strict=True)]
    orders, bulk = sorted_orders(h, noise), []
    for order in sorted(orders):
        columns = h[:, order[::-1]]
        upper = np.linalg.cholesky(regularised_gram(columns, noise)).conj().T
        r, z = upper[::-1, ::-1], np.linalg.solve(upper.conj().T, columns.conj().T @ y)[::-1]
        s = constellations[order[0]].points
        w = abs(s) ** 2 - abs(z[0] - r[0, 0] * s) ** 2 / noise + log_prior[order[0]]
        w -= ((abs(y) ** 2).sum() - (abs(z) ** 2).sum()) / noise
        # Outside the window, the other streams are Gaussian noise with their points' total weight.
        others = h[:, order[1:]]
        spread = others @ others.conj().T + noise * np.eye(len(y))
        rest = y - np.outer(s, h[:, order[0]])
        linear = log_prior[order[0]] - (rest.conj() * np.linalg.solve(spread, rest.T).T).sum(1).real
        linear += sum(logsumexp(log_prior[i]) for i in order[1:])
        linear -= np.linalg.slogdet(spread / noise)[1]
        mean, variance = s[:, None], np.zeros((len(s), 1))
        for k, stream in enumerate(order[1:], 1):
            x = constellations[stream].points
            e, v = z[k] - mean @ r[k, :k], noise + variance @ abs(r[k, :k]) ** 2
            log_p = (
                abs(x) ** 2 - abs(e[:, None] - r[k, k] * x) ** 2 / v[:, None] + log_prior[stream]
            )
            w += logsumexp(log_p, axis=1) - np.log(v / noise)
            p = softmax(log_p, axis=1)
            mean = np.column_stack([mean, p @ x])
            variance = np.column_stack([variance, (p * abs(x - mean[:, -1:]) ** 2).sum(1)])
        w = np.where(np.isin(range(len(s)), values[order[0]]), w, linear)
        bulk.append(bit_scores(w, constellations[order[0]].labels, "log-sum"))
    listed = np.vstack(candidates(y, h, sizes, orders, noise, values))
    peak = bit_scores(*scored(y, h, noise, sizes, listed, prior), "max-log")
    log_doubt = -(1 - np.eye(len(prior))) @ prior**2 / (4 * len(prior))
    lesser, larger = np.sort([peak, np.hstack(bulk)], axis=0)
    llr = np.subtract(*np.logaddexp(larger, lesser + log_doubt)) - prior
    if all(len(found) == 2**m for found, m in zip(values, sizes, strict=True)):
        return llr
    left = (abs(h) ** 2).mean(0) / noise * [np.mean(1 - np.tanh(x / 2) ** 2) for x in own]
    share = -np.expm1(log_doubt) / np.repeat(1 + ((left.sum() - left) / 6) ** 2, sizes)
    return llr + share * (mmse_pic(y, h, noise, prior, sizes) - llr)
