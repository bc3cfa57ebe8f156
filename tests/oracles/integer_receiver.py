"""The integer receiver in plain Python, from the two pages docs/reference/integer-*.md alone."""

import itertools
import json
import math
from collections import Counter

import numpy as np


def read(folder):
    """The manifest, and each file as an array."""
    manifest, arrays = json.loads((folder / "manifest.json").read_text("utf-8")), {}
    for entry in manifest["files"]:
        lines, bits = (folder / entry["file"]).read_text("ascii").splitlines(), entry["bits"]
        assert {len(line) for line in lines} == {math.ceil(bits / 4)}
        words = np.array([int(line, 16) for line in lines])
        assert len(words) == entry["words"]
        assert words.max() < 2**bits
        words -= entry["signed"] * (words >> bits - 1 << bits)
        arrays[entry["file"].removesuffix(".hex")] = words.reshape(entry["shape"])
    return manifest, arrays


def clip(x, limit):
    return min(max(x, -limit), limit)


def mul(a, x):
    return (a * x + 2**14) >> 15


def axis_bits(symbol, b):
    bits, u = [symbol < 0], abs(symbol)
    for d in range(1, b):
        bits.append(u > 2 ** (15 - d))
        u = abs(u - 2 ** (15 - d))
    return bits[:b]


def detect(settings, exponent, r, z, offset, corner):
    """The LLRs and ranks of one vector, from nested lists."""
    sizes, window = settings["bits_per_symbol"], settings["window"]
    w, m, g = (settings[name] for name in ("word_bits", "metric_bits", "fraction_bits"))
    n, top = len(sizes), 2 ** (m - 1) - 1
    most_error = 2 ** min((2 * exponent - g + m - 1) // 2, w - 1) - 1

    def sat(a):
        return min(max(a, -(2 ** (w - 1))), 2 ** (w - 1) - 1)

    def sq(e):
        return (min(abs(e), most_error) ** 2 * 2**g + 2 ** (2 * exponent - 1)) >> 2 * exponent

    def levels(first, b):
        indices = range(first, first + min(window or 2**b, 2**b))
        return [(2**b - 1 - 2 * i) * 2 ** (15 - b) for i in indices]

    paths = []
    for o in range(n):
        axes = [((sizes[(o - k) % n] + 1) // 2, sizes[(o - k) % n] // 2) for k in range(n)]
        for pivot in itertools.product(*map(levels, corner[o], axes[0])):
            errors = (sat(z[o][0][a] - mul(r[o][0][0][0], pivot[a])) for a in (0, 1))
            metric, x = offset[o] + sum(map(sq, errors)), [pivot]
            for k in range(1, n):
                re, im = z[o][k]
                for (r_re, r_im), (x_re, x_im) in zip(r[o][k], x, strict=False):
                    re = sat(sat(re - mul(r_re, x_re)) + mul(r_im, x_im))
                    im = sat(sat(im - mul(r_im, x_re)) + mul(-r_re, x_im))
                x.append([0, 0])
                for axis, a in enumerate((re, im)):
                    sign = 1
                    for d in range(1, axes[k][axis] + 1):
                        sign = -sign if a < 0 else sign
                        x[k][axis] += sign * 2 ** (15 - d)
                        a = abs(a) - mul(r[o][k][k][0], 2 ** (15 - d))
                    metric += sq(a)
            bits = []
            for stream, size in enumerate(sizes):
                k = (o - stream) % n
                both = [axis_bits(x[k][axis], axes[k][axis]) for axis in (0, 1)]
                bits += [both[i % 2][i // 2] for i in range(size)]
            paths.append((min(metric, top), bits))

    llr, rank = [], []
    for i in range(sum(sizes)):
        m0, m1 = (min((x for x, bits in paths if bits[i] == b), default=top) for b in (0, 1))
        llr.append(clip(m1 - m0, 8 * 2**g) if window else m1 - m0)
        rank.append(sum(metric < max(m0, m1) for metric, _ in paths))
    return llr, rank


def reached(edges, values):
    return (np.asarray(values)[..., None] >= edges).sum(-1)


def scale(files, llr, rank):
    row = reached(files.get("table_row_edges", []), rank)
    return llr * files["table_gains"][row, reached(files.get("table_column_edges", []), abs(llr))]


def limits(settings):
    i, m, p = (2 ** (settings[f"{x}_bits"] - 1) - 1 for x in ("input", "message", "posterior"))
    return min(i, max(1, 3 * m // 4)) if settings["rule"] == "fixed-min-star" else i, m, p


def enter(settings, edges, words):
    return np.sign(words) * np.minimum(reached(edges, abs(words)), limits(settings)[0])


def schedule(ones, fillers, wanted, lifting):
    """The bits of each check, in the order of an iteration."""
    checks = {}
    for row, column in sorted(ones):
        if column not in fillers:
            checks.setdefault(row, []).append(column)
    while True:
        degree = Counter(itertools.chain(*checks.values()))
        kept = {i: c for i, c in checks.items() if all(j in wanted or degree[j] > 1 for j in c)}
        if len(kept) == len(checks):
            break
        checks = kept
    if lifting > 1:
        return list(checks.values())
    layers = {}
    for bits in checks.values():
        own = layers.setdefault(math.ceil(math.log2(len(bits))), [])
        free = next((x for x in own if not set(bits) & set(itertools.chain(*x))), None)
        own.append([bits]) if free is None else free.append(bits)
    return [bits for size in sorted(layers) for layer in layers[size] for bits in layer]


def check_rule(settings):
    """The function from a check's magnitudes to its sizes."""
    (_, most, full), step = limits(settings), settings["step"]
    end = min(15, full - most)
    table = [min(round(math.log1p(math.exp(-i * step)) / step), end - i) for i in range(end)]

    def plus(x, y):
        near, far = (table[i] if i < end else 0 for i in (abs(x - y), x + y))
        return min(x, y) - near + far

    def min_star(a):
        least, rest = full, most
        for x in a:
            rest, least = plus(rest, max(least, x)), min(least, x)
        return [rest if x == least else plus(rest + 1, least) for x in a]

    def min_sum(a):
        offset = min(round(np.float32(settings["offset"]) * (1 / np.float32(step))), full)
        return [max(min(a[:j] + a[j + 1 :], default=full) - offset, 0) for j in range(len(a))]

    return min_star if settings["rule"] == "fixed-min-star" else min_sum


def decode(settings, checks, info, sent, q):
    """The posteriors by column, the iterations, and whether one codeword converged."""
    (_, most, full), sizes, p = limits(settings), check_rule(settings), Counter()
    for column, value in zip(sent, q, strict=True):
        p[column] += value
    p = Counter({column: clip(value, full) for column, value in p.items()})
    messages = [[0] * len(bits) for bits in checks]
    for iteration in range(1, settings["iterations"] + 1):
        for bits, m in zip(checks, messages, strict=True):
            r = [p[column] - old for column, old in zip(bits, m, strict=True)]
            negatives = sum(x < 0 for x in r)
            for j, b in enumerate(sizes([min(abs(x), full) for x in r])):
                sign = -1 if (negatives - (r[j] < 0)) % 2 else 1
                p[bits[j]] = clip(r[j] + sign * min(b, most), full)
                m[j] = p[bits[j]] - r[j]
        met = not any(sum(p[j] < 0 for j in bits) % 2 for bits in checks)
        if met and all(p[j] for j in info):
            return p, iteration, True
    return p, settings["iterations"], False
