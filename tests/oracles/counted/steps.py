"""Numbers that count what is done with them, and the steps that the scalar detectors share.

Signs, conjugates, copies and anything among constants or indices are free.
"""

import collections
import functools
import math
import operator

import mpmht_jax as mj

TALLY = collections.Counter()


def _counted(function, flip=False, wrap=True):
    def method(self, *others):
        if others and isinstance(others[0], Complex):
            return NotImplemented
        TALLY["operations"] += 1
        values = [self.value, *map(float, others)]
        result = function(*values[:: -1 if flip else 1])
        return Real(result) if wrap else result

    return method


class Real:
    __array_ufunc__ = None

    def __init__(self, value):
        self.value = float(value)

    def __float__(self):
        return self.value

    def __neg__(self):
        return Real(-self.value)

    def __abs__(self):
        return Real(abs(self.value))

    def conj(self):
        return self

    __add__ = __radd__ = _counted(operator.add)
    __mul__ = __rmul__ = _counted(operator.mul)
    __sub__, __rsub__ = _counted(operator.sub), _counted(operator.sub, flip=True)
    __truediv__, __rtruediv__ = _counted(operator.truediv), _counted(operator.truediv, flip=True)
    __lt__, __gt__ = _counted(operator.lt, wrap=False), _counted(operator.gt, wrap=False)
    sqrt, exp, rounded = _counted(math.sqrt), _counted(math.exp), _counted(round)
    log = _counted(lambda x: math.log(x) if x else -math.inf)


class Complex:
    def __init__(self, re, im):
        self.re, self.im = Real(re), Real(im)

    def __iter__(self):
        return iter((self.re, self.im))

    def __neg__(self):
        return Complex(-self.re, -self.im)

    def conj(self):
        return Complex(self.re, -self.im)

    def __add__(self, other):
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other):
        return self + -other

    def __mul__(self, other):
        if not isinstance(other, Complex):
            return Complex(self.re * other, self.im * other)
        (a, b), (c, d) = self, other
        return Complex(a * c - b * d, a * d + b * c)

    __rmul__ = __mul__


def total(terms):
    return functools.reduce(operator.add, terms)


def less(x, terms):
    return functools.reduce(operator.sub, terms, x)


def energy(x):
    return x.re * x.re + x.im * x.im if isinstance(x, Complex) else x * x


def clipped(x, low, high):
    return Real(min(Real(max(Real(x), low)), high))


def log_add(a, b):
    """Of two costs, which are minus logarithms."""
    gap = -abs(a - b)
    gap = Real(0) if math.isnan(float(gap)) else gap  # Both are infinite.
    return min(a, b) - (1 + gap.exp()).log()


def axes(sizes):
    return [(c.real, c.imag) for c in map(mj.Constellation, sizes)]


def gram(h, noise=None):
    """hᴴh, over the noise if that is given, with a Real diagonal."""
    n, weight = len(h[0]), noise and 1 / Real(noise)
    g = [[None] * n for _ in range(n)]
    for i in range(n):
        for j in range(i + 1):
            x = total(energy(row[i]) if i == j else row[i].conj() * row[j] for row in h)
            g[i][j] = x * weight if noise else x
            g[j][i] = g[i][j].conj()
    return g, weight


def match(h, y, weight):
    columns = zip(*h, strict=True)
    return [total(a.conj() * b for a, b in zip(x, y, strict=True)) * weight for x in columns]


def plus_diagonal(g, values):
    return [[x + values[i] if i == j else x for j, x in enumerate(row)] for i, row in enumerate(g)]


def cholesky(g):
    """The lower triangle, and the reciprocals of its diagonal."""
    low, inverse = [[] for _ in g], []
    for j in range(len(g)):
        low[j].append(less(g[j][j], map(energy, low[j])).sqrt())
        inverse.append(1 / low[j][j])
        for i in range(j + 1, len(g)):
            known = (low[i][k] * low[j][k].conj() for k in range(j))
            low[i].append(less(g[i][j], known) * inverse[j])
    return low, inverse


def solve(factor, b):
    (low, inverse), z = factor, []
    for i, x in enumerate(b):
        z.append(less(x, (low[i][k] * z[k] for k in range(i))) * inverse[i])
    return z


def inverted(factor):
    (low, inverse), v = factor, []
    for i, own in enumerate(inverse):
        v.append([-total(low[i][k] * v[k][j] for k in range(j, i)) * own for j in range(i)] + [own])
    return v


def covariance(g):
    """The inverse of a regularised Gram matrix."""
    v, n = inverted(cholesky(g)), len(g)
    e = [[None] * n for _ in g]
    for j in range(n):
        e[j][j] = total(energy(v[k][j]) for k in range(j, n))
        for i in range(j):
            e[i][j] = total(v[k][i].conj() * v[k][j] for k in range(j, n))
            e[j][i] = e[i][j].conj()
    return e


def product(row, column):
    return total(a * b for a, b in zip(row, column, strict=True))


def sorted_order(e, first):
    """After `first`, the stream of least error given those before it."""
    order, left = [first], [i for i in range(len(e)) if i != first]
    while len(left) > 1:
        k, old, e = order[-1], e, [list(row) for row in e]
        scale = 1 / old[k][k]
        for i in left:
            ratio = old[i][k] * scale
            e[i][i] = old[i][i] - product(ratio, old[i][k])
            for j in (j for j in left if j < i):
                e[i][j] = old[i][j] - ratio * old[k][j]
                e[j][i] = e[i][j].conj()
        order.append(min(left, key=lambda i, e=e: e[i][i]))
        left.remove(order[-1])
    return order + left


class Triangle:
    """The factor of `g` whose layer 0 is the stream `order[0]`."""

    def __init__(self, g, order):
        self.order, back = list(order), list(order)[::-1]
        self.factor = cholesky([[g[i][j] for j in back] for i in back])

    def targets(self, b):
        return solve(self.factor, [b[i] for i in self.order[::-1]])[::-1]

    def r(self, layer, earlier):
        return self.factor[0][len(self.order) - 1 - earlier][len(self.order) - 1 - layer].conj()

    def cancel(self, z, symbols):
        layer = len(symbols)
        return less(z[layer], (self.r(layer, j) * x for j, x in enumerate(symbols)))

    def cancel_axis(self, z, symbols, part):
        """Only the real (0) or the imaginary (1) part."""
        layer, terms = len(symbols), []
        for j, x in enumerate(symbols):
            a, b = self.r(layer, j)
            terms += [a * x.im, b * x.re] if part else [a * x.re, -b * x.im]
        return less(tuple(z[layer])[part], terms)

    def gain(self, layer, axis, bias=None):
        """From a layer's sample to steps between levels."""
        r, scale = self.r(layer, layer), -0.5 / axis.unit
        return scale / r if bias is None else scale * r / (r * r - bias)


def nearest(x, gain, axis, size=None):
    """The index of the nearest of the axis's levels, or of the middles of `size` windows."""
    if size is None and axis.bits < 2:
        return int(axis.bits and x < 0)
    last = (size or axis.size) - 1
    return int(float(clipped((x * gain + last / 2).rounded(), 0, last)))


def branch(metric, sample, r, level, mmse=False):
    error = sample - r * level
    return metric + error * error - level**2 if mmse else metric + error * error


def scores(matched, precision, levels, prior=None):
    twice = 2 * matched
    found = [(twice - precision * level) * level for level in levels]
    return found if prior is None else [a - b for a, b in zip(found, prior, strict=True)]


def level_costs(axis, llrs):
    """What the priors of an axis's bits charge for each of its levels."""
    table = {(): Real(0)}
    for llr in llrs:
        table = {(*k, bit): x + llr if bit else x for k, x in table.items() for bit in (0, 1)}
    return [table[tuple(label)] for label in axis.labels]


def weights(found):
    top = max(found)
    return top, [(x - top).exp() for x in found]


def moments(axis, each, mass):
    mean, square = (product(each, axis.levels**power) / mass for power in (1, 2))
    return mean, square - mean * mean


def demap(matched, precision, axis, combine, prior=None, llrs=None):
    """Extrinsic LLRs, sign bit first."""
    if axis.bits < 2:
        return [matched * (4 * axis.unit)] if axis.bits else []
    if combine == "log-sum":
        each, found = weights(scores(matched, precision, axis.levels, prior))[1], []
        for place, bits in enumerate(axis.labels.T):
            zero, one = (
                total(x for x, b in zip(each, bits, strict=True) if b == v) for v in (0, 1)
            )
            found.append((zero / one).log() - llrs[place] if prior else (zero / one).log())
        return found
    index = nearest(matched / precision, -0.5 / axis.unit, axis)
    rivals = [
        min((k for k in range(axis.size) if bits[k] != bits[index]), key=lambda k: abs(k - index))
        for bits in axis.labels.T
    ]
    best, *others = scores(matched, precision, axis.levels[[index, *rivals]])
    return [
        x - best if bit else best - x for x, bit in zip(others, axis.labels[index], strict=True)
    ]


def woven(real, imag):
    """A stream's bits from those of its axes."""
    return [x for pair in zip(real, imag, strict=False) for x in pair] + list(real[len(imag) :])


def labels(pairs, indices):
    """The bits of a path, from each stream's two level indices."""
    streams = zip(pairs, indices, strict=True)
    return [bit for (a, b), (i, j) in streams for bit in woven(a.labels[i], b.labels[j])]


def by_axis(pairs, prior):
    """For each stream and axis, the priors of its bits."""
    rest = iter(prior)
    own = [[next(rest) for _ in range(a.bits + b.bits)] for a, b in pairs]
    return [(x[::2], x[1::2]) for x in own]


def max_log(paths):
    """The least cost with each value of each bit, for (cost, bits) pairs."""
    costs = [[Real(math.inf)] * 2 for _ in paths[0][1]]
    for cost, bits in paths:
        for own, bit in zip(costs, bits, strict=True):
            own[bit] = min(own[bit], cost)
    return costs


def log_sum(paths):
    """As `max_log`. A path that is listed again has no weight."""
    least, seen = min(cost for cost, _ in paths), set()
    sums = [[Real(0)] * 2 for _ in paths[0][1]]
    for cost, bits in paths:
        weight = (least - cost).exp()
        for own, bit in zip(sums, bits, strict=True):
            own[bit] += 0 if tuple(bits) in seen else weight
        seen.add(tuple(bits))
    return [[least - x.log() for x in own] for own in sums]
