"""Exact LLRs over every transmit vector: max-log ML and log-MAP."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.runtime.checks import match_choice
from ldpc.runtime.fusion import materialized
from ldpc.runtime.layout import Sizes
from ldpc.runtime.staging import with_shortcut
from mpmht_jax.core.tile_sizes import Work
from mpmht_jax.detectors.baselines.cost import exhaustive_cost
from mpmht_jax.detectors.baselines.marginals import (
    Marginals,
    Triangle,
    log_marginals,
    merge_along,
    scores_at_once,
    summed_marginals,
)
from mpmht_jax.detectors.detection import Detection
from mpmht_jax.detectors.driver.base import TiledDetector, TileDetection
from mpmht_jax.detectors.driver.operations import Cost
from mpmht_jax.signals.demapping import COMBINE, RealAxes
from mpmht_jax.signals.linear_filter import LinearFilter, linear_filter
from mpmht_jax.signals.loops import anywhere
from mpmht_jax.signals.modulation import per_stream
from mpmht_jax.signals.planes import Planes, total

MAX_BITS = 24
_MOST_ERROR = 0.25  # of a score in the tables

contract = partial(jnp.einsum, precision="highest")


class Quadratic(NamedTuple):
    """The log-likelihood 2·dᵀmatched − dᵀgram·d of d = x − centre, in real coordinates.

    The batch comes first. About a centre near the best x, its terms do not cancel at high SNR.
    """

    centre: jax.Array
    matched: jax.Array
    gram: jax.Array
    prior: jax.Array | None = None


class Group(NamedTuple):
    """Every value of some real axes: `points[values, axes]` and `labels[values, bits]`."""

    axes: slice
    bits: np.ndarray
    points: np.ndarray
    labels: np.ndarray


@dataclass(frozen=True)
class Exhaustive(TiledDetector):
    """Weighs all transmit vectors, of at most 24 bits.

    The log-likelihood is quadratic, so with the axes split into three groups it is a sum of three
    small tables, one per pair of groups. Only those are built, unless rounding would blur them.

    Attributes:
        combine: "max-log" for the best vector with each bit value, "log-sum" for exact log-MAP.
    """

    combine: str = "max-log"
    work: ClassVar[Sizes] = Work.EXHAUSTIVE
    uniform: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("combine", match_choice("combine", self.combine, COMBINE))

    def __call__(
        self, y: ArrayLike, h: ArrayLike, noise: ArrayLike, prior: ArrayLike | None = None
    ) -> Detection:
        """Detect. Given `prior[..., total bits]`, the LLRs are extrinsic; decisions use both."""
        return self.detect(y, h, noise, prior)

    def check(self, receive: int, streams: int) -> None:
        """Refuse a search that would not finish."""
        bits = sum(per_stream(self.bits_per_symbol, streams))
        if bits > MAX_BITS:
            raise ValueError(
                f"bits_per_symbol={self.bits_per_symbol} on {streams} streams gives 2^{bits} "
                f"transmit vectors, and Exhaustive stops at 2^{MAX_BITS}; use Sphere, which finds "
                "the same decisions and max-log LLRs"
            )

    def footprint(self, streams: int) -> int:
        """A filter and the real Gram matrix. The tables have a budget of their own."""
        return 2 * super().footprint(streams)

    def cost(self, receive: int, streams: int, prior: bool) -> Cost:
        """That of walking the whole tree."""
        return exhaustive_cost(receive, self.constellations(streams), self.combine, prior)

    def prepare(self, h: Planes, noise: jax.Array) -> tuple[Planes, jax.Array, LinearFilter]:
        """The channel, its Gram matrix, and the filter that finds the centre."""
        gram = RealAxes(self.constellations(h.shape[1])).gram(h) / noise[None, None]
        return h, gram, linear_filter(h, noise)

    def search(
        self,
        state: tuple[Planes, jax.Array, LinearFilter],
        y: Planes,
        noise: jax.Array,
        prior: jax.Array | None,
    ) -> TileDetection:
        """Expand the log-likelihood about the LMMSE estimate, and marginalise it."""
        h, gram, lmmse = state
        constellations = self.constellations(y.shape[0])
        axes = RealAxes(constellations)
        edges = np.array([[c.real.levels[0], c.imag.levels[0]] for c in constellations])
        edge = Planes(*jnp.asarray(edges.T[..., None], noise.dtype))
        estimate = jax.lax.stop_gradient(lmmse.estimate(y))
        centre = jax.tree.map(lambda x, top: jnp.clip(x, -top, top), estimate, edge)
        matched = axes.match(h, y - (h * centre[None]).sum(1)) / noise[None]
        problem = Quadratic(axes.select(centre), matched, gram, prior)
        problem = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), problem)
        groups = _groups(axes)
        llr = _posterior(problem, groups, self.combine)
        # Likely vectors lie as far from the centre as the filter errs, and so do their roundings.
        reach = total(lmmse.inverse.abs2(), 1).max(0) * noise
        blurred = jnp.finfo(noise.dtype).eps * jnp.trace(gram) * reach > _MOST_ERROR

        @jax.checkpoint
        def mend(vector: tuple[Any, ...]) -> jax.Array:
            doubt, quick, columns, prior = vector
            exact = partial(_from_residuals, columns, prior, groups, self.combine)
            return jnp.where(doubt, jax.lax.cond(anywhere(doubt), exact, lambda: quick), quick)

        columns = jnp.moveaxis(axes.columns(h, y, noise), -1, 0)
        mended = partial(jax.lax.map, mend, (blurred, llr, columns, problem.prior))
        llr = jax.lax.cond(anywhere(blurred), mended, lambda: llr).T
        return TileDetection(llr if prior is None else llr - prior)


def _groups(axes: RealAxes) -> list[Group]:
    """Split the axes into three runs with about as many bits each."""
    pams = axes.axes
    widths = np.array([axis.bits for axis in pams])
    third = 3 * (np.cumsum(widths) - widths / 2) // widths.sum()
    groups = []
    for low, high in itertools.pairwise(np.searchsorted(third, range(4)).tolist()):
        bits = {n: (i, place) for n, (i, place) in enumerate(axes.bits) if low <= i < high}
        values = list(itertools.product(*(range(axis.size) for axis in pams[low:high])))
        levels, labels = axes.levels, [axis.labels for axis in pams]
        groups.append(
            Group(
                slice(low, high),
                np.array(list(bits), int),
                np.array([levels[list(value), range(low, high)] for value in values]),
                np.array([[labels[i][v[i - low], p] for i, p in bits.values()] for v in values]),
            )
        )
    return groups


def _prior_scores(prior: jax.Array, group: Group) -> jax.Array:
    """The log-probability `[T, values]` of a group's values under `prior[T, total bits]`."""
    signed = prior[:, None, group.bits] * jnp.asarray(1 - 2 * group.labels, prior.dtype)[None]
    return jnp.minimum(signed, 0).sum(2)


def _tables(problem: Quadratic, groups: list[Group]) -> Triangle:
    """The log-posterior as three tables. Each group's own terms are shared by two of them."""
    centre, matched, gram, prior = problem
    offsets, pulls, own = [], [], []
    for group in groups:
        d = jnp.asarray(group.points.T, gram.dtype)[None] - centre[:, group.axes, None]
        pull = contract("tnk,tka->tna", gram[:, :, group.axes], d)
        score = (d * (2 * matched[:, group.axes, None] - pull[:, group.axes])).sum(1)
        if prior is not None:
            score += _prior_scores(prior, group)
        offsets.append(d)
        pulls.append(pull)
        own.append(score / 2)
    return Triangle(
        *(
            own[i][:, :, None]
            + own[j][:, None]
            - 2 * contract("tka,tkb->tab", pulls[i][:, groups[j].axes], offsets[j])
            for i, j in itertools.combinations(range(3), 2)
        )
    )


def _llrs(marginals: Marginals, groups: list[Group], combine: str) -> jax.Array:
    """The LLRs `[T, total bits]`, from the merged scores `[T, values]` of each group."""
    llrs = []
    for group, scores in zip(groups, marginals, strict=True):
        if len(group.bits):
            members = np.argsort(group.labels, axis=0).reshape(2, -1, len(group.bits))
            merged = merge_along(scores[:, members], 2, combine)
            llrs.append(merged[:, 0] - merged[:, 1])
    order = np.argsort(np.concatenate([group.bits for group in groups]))
    return jnp.concatenate(llrs, axis=1)[:, order]


def _from_residuals(
    columns: jax.Array, prior: jax.Array | None, groups: list[Group], combine: str
) -> jax.Array:
    """One vector's posterior LLRs, from every ‖y − h x‖² itself, given `RealAxes.columns`."""
    merge, dtype = partial(merge_along, combine=combine), columns.dtype
    a, b, c = (contract("vk,km->mv", jnp.asarray(x.points, dtype), columns[x.axes]) for x in groups)
    prior = jnp.zeros(sum(len(x.bits) for x in groups), dtype) if prior is None else prior
    of_a, of_b, of_c = (_prior_scores(prior[None], group)[0] for group in groups)
    rest = materialized(columns[-1, :, None, None] - b[:, :, None] - c[:, None])

    @jax.checkpoint
    def given(image: jax.Array) -> tuple[jax.Array, jax.Array]:
        misfit = total((rest - image[:, None, None]) ** 2)
        scores = materialized(of_b[:, None] + of_c[None] - misfit)
        return merge(scores, 1), merge(scores, 0)

    ab, ac = materialized([(x + of_a[:, None])[None] for x in jax.lax.map(given, a.T)])
    return _llrs((merge(ab, 2), merge(ab, 1), merge(ac, 1)), groups, combine)[0]


def _posterior(problem: Quadratic, groups: list[Group], combine: str) -> jax.Array:
    """The posterior LLRs `[T, total bits]`."""
    order = np.argsort(np.concatenate([group.bits for group in groups]))
    hypotheses = 1 << len(order)

    def in_logs(part: Quadratic) -> jax.Array:
        return _llrs(log_marginals(_tables(part, groups), combine), groups, combine)

    def by_products(part: Quadratic) -> tuple[jax.Array, jax.Array]:
        marginals, least = summed_marginals(_tables(part, groups))
        masses = [
            contract("ta,vab->vtb", mass, jnp.asarray([1 - g.labels, g.labels], mass.dtype))
            for g, mass in zip(groups, marginals, strict=True)
        ]
        mass = jnp.concatenate(masses, axis=2)[..., order]
        zero, one = jnp.log(jnp.maximum(mass, least))
        return zero - one, (mass > least).all((0, 2))

    few = max(scores_at_once() // 4 // hypotheses, 1)
    if combine == "max-log":
        return _in_chunks(in_logs, problem, few)

    def repair(part: tuple[Quadratic, jax.Array, jax.Array]) -> jax.Array:
        return jax.lax.cond(part[2].all(), lambda: part[1], lambda: in_logs(part[0]))

    def quickly(*arrays: jax.Array) -> jax.Array:
        problem = Quadratic(*arrays)
        llr, exact = _in_chunks(by_products, problem, max(4 * scores_at_once() // hypotheses, 1))
        return _in_chunks(repair, (problem, llr, exact), few)

    # The products fill the whole range of a float, so their derivatives would underflow.
    either = with_shortcut(lambda *arrays: _in_chunks(in_logs, Quadratic(*arrays), few), quickly)
    return either(*jax.tree.leaves(problem))


def _in_chunks(function: Callable[[Any], Any], arguments: Any, most: int) -> Any:
    """Apply a function of pytrees with the batch first to at most `most` vectors at a time."""
    count = len(jax.tree.leaves(arguments)[0])
    size = min(most, count)

    def cut(x: jax.Array) -> jax.Array:
        x = jnp.pad(x, [(0, -count % size)] + [(0, 0)] * (x.ndim - 1), mode="edge")
        return x.reshape(-1, size, *x.shape[1:])

    results = jax.lax.map(function, jax.tree.map(cut, arguments))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], results)
