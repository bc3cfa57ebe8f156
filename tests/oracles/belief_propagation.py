"""Textbook belief propagation and GF(2) rank, one check at a time in float64."""

import functools
import math

import numpy as np


def box_plus(a, b):
    """The LLR of the sum of two bits, exact at every magnitude."""
    return np.logaddexp(0, a + b) - np.logaddexp(a, b)


def check_message(others, rule, correction=None):
    if rule == "sum-product":
        return functools.reduce(box_plus, others)
    least = np.abs(others).min(0)
    sizes = {
        "min-sum": least,
        "normalized-min-sum": (correction or 0.75) * least,
        "offset-min-sum": np.maximum(least - (correction or 0.5), 0),
    }
    return np.sign(others).prod(0) * sizes[rule]


def posteriors(code, llr, iterations, rule="sum-product", schedule="layered", correction=None):
    """[frames, columns] posteriors on the code's whole matrix, taking the rows in order."""
    h = code.parity_check.toarray()
    posterior = np.zeros((h.shape[1], len(llr)))
    np.add.at(posterior, code.sent_positions, np.float64(llr).T)
    posterior[code.filler_positions] = 1e6
    messages = [0.0] * len(h)
    for _ in range(iterations):
        source = posterior if schedule == "layered" else posterior.copy()
        for row, bits in enumerate(map(np.flatnonzero, h)):
            incoming = source[bits] - messages[row]
            others = [np.delete(incoming, i, 0) for i in range(len(bits))]
            new = [check_message(inputs, rule, correction) for inputs in others]
            posterior[bits] += np.array(new) - messages[row]
            messages[row] = np.array(new)
    return posterior.T


def rank(matrix):
    basis = {}
    for row in np.asarray(matrix, int):
        bits = int("".join(map(str, row)), 2)
        while bits and bits.bit_length() in basis:
            bits ^= basis[bits.bit_length()]
        if bits:
            basis[bits.bit_length()] = bits
    return len(basis)


def noisy_llr(sent, sigma, seed=0):
    """BPSK over AWGN; `sigma` broadcasts against [frames, n]."""
    y = 1 - 2.0 * np.asarray(sent) + sigma * np.random.default_rng(seed).normal(size=sent.shape)
    return np.float32(2 * y / sigma**2)


def payload(code, frames, seed=0):
    return np.random.default_rng(seed).integers(0, 2, (frames, code.k))


def min_star_sizes(magnitudes, step, largest, most):
    """The magnitudes of a check's messages, from those of its [bits, frames] inputs."""
    end = min(15, most - largest)
    table = [min(round(math.log(1 + math.exp(-i * step)) / step), end - i) for i in range(end + 1)]

    def join(a, b):
        apart, together = (np.take(table, x, mode="clip") for x in (abs(a - b), a + b))
        return np.minimum(a, b) - apart + together

    least, rest = most, largest
    for x in magnitudes:
        least, rest = np.minimum(least, x), join(rest, np.maximum(least, x))
    return np.where(magnitudes == least, rest, join(rest + 1, least))


def fixed_point_steps(code, llr, iterations, step=0.25, bits=(6, 7, 8), offset=0.5):
    """Yield [frames, columns] integer posteriors after each iteration, taking the rows in order.

    With `offset=None` the rule is min-star.
    """
    inputs, largest, most = (2 ** (width - 1) - 1 for width in bits)
    inputs = min(inputs, 3 * largest // 4) if offset is None else inputs
    gain, h = np.float32(1) / np.float32(step), code.parity_check
    levels = np.clip(np.rint(llr * gain), -inputs, inputs).astype(int)
    posterior = np.zeros((h.shape[1], len(llr)), int)
    np.add.at(posterior, code.sent_positions, levels.T)
    posterior = posterior.clip(-most, most)
    checks = [
        np.setdiff1d(row, code.filler_positions) for row in np.split(h.indices, h.indptr[1:-1])
    ]
    messages = [0] * len(checks)
    for _ in range(iterations):
        for row, columns in enumerate(checks):
            incoming = (posterior[columns] - messages[row]).clip(-most, most)
            others = np.where(np.eye(len(columns), dtype=bool)[..., None], most, incoming)
            if offset is None:
                size = min_star_sizes(abs(incoming), step, largest, most)
            else:
                size = abs(others).min(1, initial=most) - int(np.rint(np.float32(offset) * gain))
            rest, signs = posterior[columns] - messages[row], np.where(others < 0, -1, 1).prod(1)
            posterior[columns] = (rest + signs * size.clip(0, largest)).clip(-most, most)
            messages[row] = posterior[columns] - rest
        yield posterior.T.copy()


def weighted_posteriors(code, llrs, factor, offset, damping):
    """Layered min-sum with messages kept from each of `llrs` to the next, on a code with Z > 1.

    The weights are [iterations, degrees].
    """
    h = code.parity_check.toarray()
    h[:, code.filler_positions] = 0
    degrees = np.repeat(h.sum(1).reshape(-1, code.lifting).max(1), code.lifting)
    messages = np.zeros((*h.shape, len(llrs[0])))
    for llr in llrs:
        prior = np.zeros(messages.shape[1:])
        np.add.at(prior, code.sent_positions, np.float64(llr).T)
        for rows in zip(factor, offset, damping, strict=True):
            for check, bits in enumerate(map(np.flatnonzero, h)):
                a, b, keep = (row[min(degrees[check], len(row) - 1)] for row in rows)
                incoming = prior[bits] + messages[:, bits].sum(0) - messages[check, bits]
                for i, bit in enumerate(bits):
                    new = check_message(np.delete(incoming, i, 0), "min-sum")
                    new = np.sign(new) * np.maximum(a * abs(new) - b, 0)
                    messages[check, bit] += (1 - keep) * (new - messages[check, bit])
    return (prior + messages.sum(0)).T
