"""The baselines, one number at a time. Each prepares a channel, and returns its search."""

import math

from oracles.counted import steps as s
from oracles.counted.steps import TALLY, Complex, Real


def linear(h, noise, pairs, combine="max-log", mmse=True):
    g, weight = s.gram(h, noise)
    return filtering(
        h,
        weight,
        s.covariance(s.plus_diagonal(g, [1 if mmse else 1e-12] * len(g))),
        pairs,
        combine,
        mmse,
    )


def filtering(h, weight, e, pairs, combine="max-log", mmse=True):
    inverse = [1 / e[i][i] for i in range(len(e))]
    precision = [x - 1 for x in inverse] if mmse else inverse

    def search(y):
        b, llr = s.match(h, y, weight), []
        for i, pair in enumerate(pairs):
            matched = zip(s.product(e[i], b) * inverse[i], pair, strict=True)
            llr += s.woven(*(s.demap(x, precision[i], axis, combine) for x, axis in matched))
        return llr

    return search


def successive(h, noise, pairs):
    (g, weight), n = s.gram(h, noise), len(pairs)
    tri = s.Triangle(g, range(n)[::-1])
    gains = [tri.gain(k, pairs[n - 1 - k][0]) for k in range(n - 1)]
    precision = [s.energy(tri.r(k, k)) for k in range(n)]

    def search(y):
        z, symbols, llr = tri.targets(s.match(h, y, weight)), [], []
        for k, pair in enumerate(pairs[::-1]):
            both = list(zip(tri.cancel(z, symbols), pair, strict=True))
            llr[:0] = s.woven(
                *(s.demap(x * tri.r(k, k), precision[k], a, "max-log") for x, a in both)
            )
            if k < n - 1:
                symbols.append(Complex(*(a.levels[s.nearest(x, gains[k], a)] for x, a in both)))
            TALLY["nodes"] += 2
        return llr

    return search


def cancelling(h, noise, pairs, iterations=1, priors=False):
    g, weight = s.gram(h, noise)
    places = [(i, p) for i, pair in enumerate(pairs) for p in (0, 1) if pair[p].bits]
    axes, d = [pairs[i][p] for i, p in places], range(len(places))
    flat = [Real(0.5 / (axis.levels**2).mean()) for axis in axes]

    def entry(i, p, j, q):
        x = g[i][j] if i != j else Complex(g[i][i], 0)
        return x.re if p == q else x.im if p else -x.im

    real = [[entry(*a, *b) for b in places] for a in places]

    def invert(sites):
        v = s.inverted(s.cholesky(s.plus_diagonal(real, sites)))
        whole = [1 / s.total(s.energy(row[j]) for row in v[j:]) for j in d]
        return v, whole, [whole[j] - sites[j] for j in d]

    def moments(axis, scores):
        each = s.weights(scores)[1]
        return s.moments(axis, each, s.total(each))

    shared = None if priors else invert(flat)

    def search(y, prior=None):
        matched = s.match(h, y, weight)
        b, site = [tuple(matched[i])[p] for i, p in places], [(Real(0), x) for x in flat]
        llrs = costs = [None] * len(d)
        if priors:
            llrs = [s.by_axis(pairs, prior)[i][p] for i, p in places]
            costs = list(map(s.level_costs, axes, llrs))
            for j in d:
                mean, variance = moments(axes[j], [-x for x in costs[j]])
                precision = 0.5 / max(variance, 0.5 / (300 * (real[j][j] + flat[j])))
                site[j] = precision * mean, precision
        first = [x for _, x in site]
        for count in range(iterations):
            v, whole, cavity = shared if shared and not count else invert([x for _, x in site])
            right = [b[j] + site[j][0] for j in d]
            half = [s.product(v[j], right[: j + 1]) for j in d]
            heard = [s.product([r[j] for r in v[j:]], half[j:]) * whole[j] - site[j][0] for j in d]
            for j in d if count < iterations - 1 else ():
                mean, variance = moments(
                    axes[j], s.scores(heard[j], cavity[j], axes[j].levels, costs[j])
                )
                least = 0.5 / (3 * (cavity[j] + first[j]))
                precision = max(0.5 / max(variance, least) - cavity[j], Real(0.05 * float(flat[j])))
                fresh = (precision + cavity[j]) * mean - heard[j], precision
                site[j] = [new + 0.6 * (old - new) for old, new in zip(site[j], fresh, strict=True)]
        found = {
            place: s.demap(heard[j], cavity[j], axes[j], "log-sum", costs[j], llrs[j])
            for j, place in enumerate(places)
        }
        return [x for i in range(len(pairs)) for x in s.woven(found[i, 0], found.get((i, 1), []))]

    return search


class Tree:
    """The sorted real-valued tree. A path is its level indices, imaginary axes first."""

    def __init__(self, h, noise, pairs, share=None):
        (g, self.weight), self.h, self.pairs, n = s.gram(h, noise), h, pairs, len(pairs)
        loaded = s.plus_diagonal(g, [1] * n)
        e = s.covariance(loaded)
        order = s.sorted_order(e, min(range(n), key=lambda i: e[i][i]))
        self.bias = [share * min(g[i][i], Real(1)) if share else 1 for i in range(n)]
        self.tri = s.Triangle(s.plus_diagonal(g, self.bias) if share else loaded, order)
        self.axes = [axis for i in order for axis in pairs[i][::-1]]
        self.gains = [self.tri.gain(k, pairs[i][0], self.bias[i]) for k, i in enumerate(order)]

    def hear(self, y):
        self.z = self.tri.targets(s.match(self.h, y, self.weight))

    def sample(self, path):
        levels = [axis.levels[i] for axis, i in zip(self.axes, path, strict=False)]
        symbols = list(map(Complex, levels[1::2], levels[::2]))
        return self.tri.cancel_axis(self.z, symbols, 1 - len(path) % 2)

    def zigzag(self, path, sample):
        """The children from the best on, and then None for ever."""
        axis, gain = self.axes[len(path)], self.gains[len(path) // 2]
        index = s.nearest(sample, gain, axis)
        place = Real(float(sample) * float(gain) + (axis.size - 1) / 2)  # Slicing has formed it.
        side = 0.25 if place > index else -0.25
        yield from sorted(range(axis.size), key=lambda k: abs(k - index - side))
        while True:
            yield None

    def child(self, metric, path, sample, index, mmse):
        layer, level = len(path) // 2, self.axes[len(path)].levels[index or 0]
        metric = s.branch(metric, sample, self.tri.r(layer, layer), level, mmse)
        if not mmse:
            slack = self.axes[len(path)].levels[0] ** 2 - level**2
            metric += self.bias[self.tri.order[layer]] * slack
        return Real(math.inf) if index is None else metric, (*path, index or 0)

    def bits(self, path):
        """Those of a whole path, and None for the axes that a shorter one has not reached."""
        found = [
            a.labels[path[k]] if k < len(path) else [None] * a.bits for k, a in enumerate(self.axes)
        ]
        layers = map(self.tri.order.index, range(len(self.pairs)))
        return [bit for k in layers for bit in s.woven(found[2 * k + 1], found[2 * k])]


def _best_children(tree, paths, k):
    """The k best, in order, by a tournament among each parent's best child that is left."""
    width, samples = 1 << (len(paths) - 1).bit_length(), [tree.sample(p) for _, p in paths]
    queues = [tree.zigzag(p, x) for (_, p), x in zip(paths, samples, strict=True)]
    games, kept = [(Real(math.inf), None, None)] * 2 * width, []

    def offer(i):
        games[width + i] = (*tree.child(*paths[i], samples[i], next(queues[i]), True), i)

    def play(game):
        games[game] = min(games[2 * game : 2 * game + 2], key=lambda x: x[0])

    for i in range(len(paths)):
        offer(i)
    for game in range(width - 1, 0, -1):
        play(game)
    while len(kept := [*kept, games[1][:2]]) < k:
        offer(i := games[1][2])
        for up in range(1, width.bit_length()):
            play((width + i) >> up)
    return kept


def k_best(h, noise, pairs, k):
    tree = Tree(h, noise, pairs)

    def search(y):
        tree.hear(y)
        paths = [(Real(0), ())]
        for axis in tree.axes:
            if ordered := len(paths) * axis.size > k:
                paths = _best_children(tree, paths, k)
            else:
                heard = [(*path, tree.sample(path[1])) for path in paths]
                paths = [tree.child(*x, i, True) for x in heard for i in range(axis.size)]
            TALLY["nodes"] += len(paths)
        listed = [(cost, tree.bits(path)) for cost, path in paths]
        if ordered:
            costs = [
                [next((x for x, bits in listed if bits[j] == v), Real(math.inf)) for v in (0, 1)]
                for j in range(len(listed[0][1]))
            ]
        return [s.clipped(b - a, -8, 8) for a, b in (costs if ordered else s.max_log(listed))]

    return search


def sphere(h, noise, pairs, clip):
    tree = Tree(h, noise, pairs, 1 if pairs[0][0].bits < 2 else 0.5)
    count = sum(axis.bits for axis in tree.axes)

    def search(y):
        tree.hear(y)
        best, label, gaps = Real(math.inf), [0] * count, [Real(0)] * count

        def promising(metric, path):
            if not clip:
                return metric < best
            open_bits = zip(gaps, tree.bits(path), label, strict=True)
            return metric - best < max(gap if a != b else Real(0) for gap, a, b in open_bits)

        def leaf(metric, bits):
            nonlocal best, label
            if clip:
                better, excess = metric < best, metric - best
                for j, flipped in enumerate(a != b for a, b in zip(bits, label, strict=True)):
                    raised = (Real(0) if flipped else gaps[j]) - excess
                    rival = excess if flipped else Real(math.inf)
                    gaps[j] = min(raised, Real(clip)) if better else min(gaps[j], rival)
            if not clip or better:
                best, label = metric, bits

        def visit(above, path):
            for index in tree.zigzag(path, sample := tree.sample(path)):
                metric, longer = tree.child(above, path, sample, index, False)
                if not promising(metric, path):
                    return
                TALLY["nodes"] += 1
                visit(metric, longer) if len(longer) < len(tree.axes) else leaf(
                    metric, tree.bits(longer)
                )

        visit(Real(0), ())
        sizes = [min(gap, Real(clip)) for gap in gaps] if clip else gaps
        return [-x if bit else x for x, bit in zip(sizes, label, strict=True)]

    return search


def exhaustive(h, noise, pairs, combine):
    g, weight = s.gram(h, noise)
    tri, axes = s.Triangle(g, range(len(pairs))), [axis for pair in pairs for axis in pair]
    merge = min if combine == "max-log" else s.log_add

    def search(y, prior=None):
        z = tri.targets(s.match(h, y, weight))
        own = prior and [x for pair in s.by_axis(pairs, prior) for x in pair]
        penalties = prior and list(map(s.level_costs, axes, own))
        costs = [[[Real(math.inf)] * 2 for _ in range(axis.bits)] for axis in axes]

        def walk(metric, levels):
            if (depth := len(levels)) == len(axes):
                return metric
            sample = tri.cancel_axis(z, list(map(Complex, levels[::2], levels[1::2])), depth % 2)
            whole = Real(math.inf)
            for i, level in enumerate(axes[depth].levels):
                TALLY["nodes"] += 1
                longer = s.branch(metric, sample, tri.r(depth // 2, depth // 2), level)
                below = walk(longer + penalties[depth][i] if prior else longer, [*levels, level])
                whole = merge(whole, below)
                for pair, bit in zip(costs[depth], axes[depth].labels[i], strict=True):
                    pair[bit] = merge(pair[bit], below)
            return whole

        walk(Real(0), [])
        llr = [b - a for pair in map(s.woven, costs[::2], costs[1::2]) for a, b in pair]
        return [x - p for x, p in zip(llr, prior, strict=True)] if prior else llr

    return search
