"""The multi-pivot detectors, one number at a time. Each returns its search for a channel."""

import functools
import itertools
import math

from oracles.counted import steps as s
from oracles.counted.baselines import cancelling, filtering
from oracles.counted.steps import TALLY, Complex, Real


def _doubts(prior):
    squares = [min(x * x, 1e4) for x in prior]
    whole = s.total(squares)
    return [((x - whole) * (0.25 / len(prior))).exp() for x in squares]


def _faded(a, b, share):
    """`log_add`, with only a share of the less likely term."""
    return min(a, b) - (1 + share * (-abs(a - b)).exp()).log()


def shortened(h, noise, pairs, orders, window=None):
    """The soft search with a window or fewer pivots, given priors."""
    listed = multi_pivot(h, noise, pairs, orders, window, soft=True)
    linear, sizes = cancelling(h, noise, pairs, priors=True), [a.bits + b.bits for a, b in pairs]
    # The diagonal of the Gram matrix is known by now.
    energies = [sum(float(x) ** 2 for row in h for x in row[i]) / noise for i in range(len(pairs))]
    powers = [Real(x) * (4 / (6 * len(h) * m)) for x, m in zip(energies, sizes, strict=True)]
    owners = [i for i, m in enumerate(sizes) for _ in range(m)]

    def search(y, prior):
        fewer = orders < len(pairs)
        found = listed(y, [10 / (1 + (x * -0.4).exp()) - 5 for x in prior] if fewer else prior)
        odds = [(-abs(x)).exp() for x in prior]
        variances = iter([x / s.energy(1 + x) for x in odds])
        left = [
            power * s.total(itertools.islice(variances, m))
            for power, m in zip(powers, sizes, strict=True)
        ]
        others = [s.total([Real(0), *left[:i], *left[i + 1 :]]) for i in range(len(left))]
        spreads = [1 + x * x for x in others]
        each = zip(found, linear(y, prior), _doubts(prior), owners, strict=True)
        return [a + (1 - doubt) / spreads[i] * (b - a) for a, b, doubt, i in each]

    return search


def multi_pivot(h, noise, pairs, orders, window=None, combine="max-log", soft=False, known=None):
    """`orders` is a table, or the number of sorted ones. `known` is what `switching` has found."""
    n, mmse = len(pairs), isinstance(orders, int)
    g, weight, loaded, e = known or (*s.gram(h, noise), None, None)
    if (mmse or window) and not known:
        e = s.covariance(loaded := s.plus_diagonal(g, [1] * n))
    if mmse:
        pivots = list(range(n)) if orders == n else []
        while len(pivots) < orders:
            pivots.append(max((i for i in range(n) if i not in pivots), key=lambda i: e[i][i]))
        orders = [s.sorted_order(e, pivot) for pivot in pivots]
    pivots = [order[0] for order in orders]
    triangles = [s.Triangle(loaded if mmse else g, order) for order in orders]
    for tri, p in zip(triangles, pivots, strict=True):
        tri.gains = {
            k: tri.gain(k, pairs[tri.order[k]][0], 1 if mmse else None) for k in range(1, n)
        }
        tri.centring = window and -0.5 / pairs[p][0].unit / (1 - e[p][p])
        tri.leaks = soft and [[s.energy(tri.r(k, j)) for j in range(1, k)] for k in range(n)]
        if soft and window:
            tri.volume = s.total([Real(0), *(s.energy(tri.r(k, k)).log() for k in range(1, n))])

    def values(tri, b):
        pair = pairs[tri.order[0]]
        if not window:
            return list(itertools.product(*(range(axis.size) for axis in pair)))
        sides = []
        for x, axis in zip(s.product(e[tri.order[0]], b), pair, strict=True):
            first = s.nearest(x, tri.centring, axis, max(axis.size - window + 1, 1))
            sides.append(range(first, min(first + window, axis.size)))
        return list(itertools.product(*sides))

    def walk(tri, z, index, penalties):
        metric, symbols, samples, indices = Real(0), [], {}, [None] * n
        for k, i in enumerate(tri.order):
            samples[i] = tri.cancel(z, symbols)
            both = list(zip(samples[i], pairs[i], strict=True))
            indices[i] = index = [s.nearest(x, tri.gains[k], a) for x, a in both] if k else index
            for part, (x, axis) in enumerate(both):
                metric = s.branch(metric, x, tri.r(k, k), axis.levels[index[part]], mmse)
                metric = metric + penalties[i][part][index[part]] if penalties else metric
                TALLY["nodes"] += 1
            symbols.append(Complex(*(a.levels[j] for a, j in zip(pairs[i], index, strict=True))))
        return metric, s.labels(pairs, indices), samples

    def soft_walk(tri, z, index, penalties):
        p, cost, variances = tri.order[0], Real(0), []
        means = [Complex(*(a.levels[j] for a, j in zip(pairs[p], index, strict=True)))]
        for part, (x, level) in enumerate(zip(z[0], means[0], strict=True)):
            cost = s.branch(cost, x, tri.r(0, 0), float(level), True)
            cost = cost + penalties[p][part][index[part]] if penalties else cost
        for k, i in list(enumerate(tri.order))[1:]:
            leaked = (a * b for a, b in zip(tri.leaks[k], variances, strict=True))
            precision, r = 1 / s.total([Real(1), *leaked]), tri.r(k, k)
            slope, masses, found = r * precision, [], []
            curvature = r * slope - 1
            for part, (x, axis) in enumerate(zip(tri.cancel(z, means), pairs[i], strict=True)):
                own = penalties[i][part] if penalties else None
                top, each = s.weights(s.scores(slope * x, curvature, axis.levels, own))
                cost += x * x * precision - top
                masses.append(s.total(each))
                found += [s.moments(axis, each, masses[-1])] if k < n - 1 else []
            cost -= (masses[0] * masses[1] * precision).log()
            if found:
                means.append(Complex(found[0][0], found[1][0]))
                variances.append(found[0][1] + found[1][1])
        TALLY["nodes"] += 2 * n
        return cost, s.labels([pairs[p]], [index])

    def outside(tri, z, tried, penalties, others):
        """The costs of the pivot's bits over its values beyond the window."""
        p, base, each, sums = tri.order[0], tri.volume - others, [], []
        inside = [{index[part] for index in tried} for part in (0, 1)]
        for part, (x, axis) in enumerate(zip(z[0], pairs[p], strict=True)):
            own = [s.branch(Real(0), x, tri.r(0, 0), level, True) for level in axis.levels]
            own = map(Real.__add__, own, penalties[p][part]) if penalties else own
            top, found = s.weights([-x for x in own])
            beside = s.total([Real(0), *(x for i, x in enumerate(found) if i not in inside[part])])
            sums.append((s.total([beside, *(found[i] for i in inside[part])]), beside))
            base, each = base - top, [*each, found]
        costs = []
        for part, axis in enumerate(pairs[p]):
            masses = [[Real(0)] * 2 for _ in range(axis.bits)]
            for i, weight in enumerate(each[part]):
                row = weight * sums[1 - part][i in inside[part]]
                for own, bit in zip(masses, axis.labels[i], strict=True):
                    own[bit] += row
            costs.append([[base - x.log() for x in own] for own in masses])
        return s.woven(*costs)

    def log_weights(prior):
        """ln Σ exp(−penalty) over all vectors, and over each stream's points."""
        each = [math.log(a.size * b.size) for a, b in pairs]
        if prior:
            by_bit = [(1 + (-x).exp()).log() for x in prior]
            each = [s.total([Real(0), *by_bit[a:b]]) for a, b in itertools.pairwise(starts)]
        return sum(each), each

    starts = [0, *itertools.accumulate(a.bits + b.bits for a, b in pairs)]

    def side_branches(costs, tri, paths, prior):
        cost, bits, samples = min(paths, key=lambda path: path[0])
        for k, i in ((k, i) for k, i in enumerate(tri.order) if i not in pivots):
            r = tri.r(k, k)
            precision, both = (
                r * r - 1 if mmse else r * r,
                zip(samples[i] * r, pairs[i], strict=True),
            )
            llrs = s.woven(*(s.demap(x, precision, axis, "max-log") for x, axis in both))
            for j, llr in enumerate(llrs, start=starts[i]):
                llr, own, bit = llr + prior[j] if prior else llr, costs[j], bits[j]
                own[bit], own[1 - bit] = (
                    min(own[bit], cost),
                    min(own[1 - bit], cost + (-llr if bit else llr)),
                )

    def search(y, prior=None):
        b = s.match(h, y, weight)
        own = zip(pairs, s.by_axis(pairs, prior), strict=True) if prior else ()
        penalties = [list(map(s.level_costs, pair, llrs)) for pair, llrs in own]
        heard = [(tri, tri.targets(b), values(tri, b)) for tri in triangles]
        lists = [[walk(tri, z, x, penalties) for x in tried] for tri, z, tried in heard]
        merge = s.max_log if combine == "max-log" else s.log_sum
        costs = merge([path[:2] for paths in lists for path in paths])
        for tri, paths in zip(triangles, lists, strict=True) if len(set(pivots)) < n else ():
            side_branches(costs, tri, paths, prior)
        whole, each = log_weights(prior) if soft and window else (None, None)
        doubts = prior and _doubts(prior)
        for tri, z, tried in heard if soft else ():
            terms = [s.log_sum([soft_walk(tri, z, x, penalties) for x in tried])]
            if window:
                terms.append(outside(tri, z, tried, penalties, whole - each[tri.order[0]]))
            for j, parts in enumerate(zip(*terms, strict=True), start=starts[tri.order[0]]):
                bulk = [functools.reduce(s.log_add, x) for x in zip(*parts, strict=True)]
                join = functools.partial(_faded, share=doubts[j]) if prior else s.log_add
                costs[j] = list(map(join, costs[j], bulk))
        llr = [one - zero for zero, one in costs]
        llr = [x - p for x, p in zip(llr, prior, strict=True)] if prior else llr
        return [s.clipped(x, -8, 8) for x in llr] if window and not soft else llr

    return search


def switching(h, noise, pairs, limit, orders):
    (g, weight), n = s.gram(h, noise), len(pairs)
    e = s.covariance(loaded := s.plus_diagonal(g, [1] * n))
    traces = [s.total(x[i][i] for i in range(n)) for x in (loaded, e)]
    if traces[0] * traces[1] > (limit * n) ** 2:
        return multi_pivot(h, noise, pairs, orders, known=(g, weight, loaded, e))
    return filtering(h, weight, e, pairs)


def _reduce(r):
    """LLL on the columns of `r`, stacked on the identity, until two rounds change nothing."""
    n, quiet = len(r), 0
    rows = r + [[Complex(i == j, 0) for j in range(n)] for i in range(n)]
    for number in itertools.count():
        if quiet == 2:
            return rows[:n], rows[n:]
        quiet += 1
        for j, k in ((a, b) for a in range(n - 2, -1, -1) for b in range(a + 1, n)):
            ratios = [x / rows[j][j].re for x in rows[j][k]]
            whole = Complex(*(float(x.rounded()) * (abs(x) > 0.51) for x in ratios))
            quiet *= not any(map(float, whole))
            for row in rows[: j + 1] + rows[n:]:
                row[k] -= row[j] * whole
        for i in range(number % 2, n - 1, 2):
            above, below = rows[i][i + 1], rows[i + 1][i + 1].re
            energy = s.energy(above) + below * below
            swap, length = 0.75 * s.energy(rows[i][i].re) > energy, energy.sqrt()
            c, d = Complex(*(x / length for x in above)), below / length
            new = [[*row[:i], row[i + 1], row[i], *row[i + 2 :]] for row in rows]
            for k in range(i, n):
                a, b = new[i][k], new[i + 1][k]
                new[i][k], new[i + 1][k] = c.conj() * a + b * d, a * d - c * b
            rows, quiet = (new, 0) if swap else (rows, quiet)


def lattice(h, noise, pairs, width):
    (g, weight), n = s.gram(h, noise), len(pairs)
    tri = s.Triangle(loaded := s.plus_diagonal(g, [1] * n), range(n)[::-1])
    low, step = tri.factor[0], [2 * a.unit for a, _ in pairs]

    def full(x):
        return x if isinstance(x, Complex) else Complex(x, 0)

    basis = [
        [full(low[j][i].conj() * step[j] if j >= i else 0) for j in range(n)] for i in range(n)
    ]
    corner = [Complex(a.levels[-1], b.levels[-1]) for a, b in pairs]
    shift = [s.product(map(full, row), corner) for row in loaded]
    basis, u = _reduce(basis)
    reduced = s.gram(basis)[0]
    triangles = [s.Triangle(reduced, [p, *(i for i in range(n)[::-1] if i != p)]) for p in range(n)]

    def score(z, whole):
        metric, symbols, indices = Real(0), [], []
        for k, (row, pair) in enumerate(zip(u[::-1], pairs[::-1], strict=True)):
            both = zip(s.product(row, whole), pair, strict=True)
            index = [a.size - 1 - round(float(s.clipped(x, 0, a.size - 1))) for x, a in both]
            levels = [a.levels[j] for a, j in zip(pair, index, strict=True)]
            for x, level in zip(tri.cancel(z, symbols), levels, strict=True):
                metric = s.branch(metric, x, tri.r(k, k), level, True)
            symbols, indices = [*symbols, Complex(*levels)], [index, *indices]
        TALLY["nodes"] += 2 * n
        return metric, s.labels(pairs, indices)

    def search(y):
        b, paths = s.match(h, y, weight), []
        z, moved = tri.targets(b), [(b[i] - shift[i]) * step[i] for i in range(n)]
        target = [s.product((row[j].conj() for row in u), moved) for j in range(n)]
        for own in triangles:
            t, inverse = own.targets(target), own.factor[1][::-1]
            first = [float((x - (width - 1) / 2).rounded()) for x in t[0] * inverse[0]]
            for a, c in itertools.product(range(width), repeat=2):
                whole = [Complex(first[0] + a, first[1] + c)]
                for k in range(1, n):
                    whole.append(Complex(*(x.rounded() for x in own.cancel(t, whole) * inverse[k])))
                paths.append(score(z, [whole[own.order.index(i)] for i in range(n)]))
        return [s.clipped(one - zero, -8, 8) for zero, one in s.max_log(paths)]

    return search
