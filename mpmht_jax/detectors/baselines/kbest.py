"""The K-best detector: a breadth-first tree search that keeps K paths on each level."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.checks import check_integer
from ldpc.runtime.kernels.library import call_kernel
from ldpc.runtime.layout import Sizes, is_wide
from ldpc.runtime.sharding import varying
from mpmht_jax.core.part import real
from mpmht_jax.core.tile_sizes import Work
from mpmht_jax.detectors.baselines.cost import k_best_cost
from mpmht_jax.detectors.baselines.tree import (
    Tree,
    label_bits,
    label_depth,
    label_word,
    path_metric,
    sorted_tree,
    with_derivative_of,
)
from mpmht_jax.detectors.driver.base import TiledDetector, TileDetection
from mpmht_jax.detectors.driver.inputs import Inputs
from mpmht_jax.detectors.driver.operations import Cost
from mpmht_jax.signals.planes import Planes, take, total

MAX_K = 2**16
# A key gives up its metric's lowest bits to hold its own position.
MOST_KEYS = 2**12


@dataclass(frozen=True)
class KBest(TiledDetector):
    """Searches the real-valued, MMSE-sorted tree and takes max-log LLRs over the final list.

    Attributes:
        k: The paths kept, at most 65,536.
        clip: The largest LLR magnitude, which a bit with no competitor in the list also gets.
    """

    k: int = 64
    clip: float = real(8.0, 0, strict=True)
    work: ClassVar[Sizes] = Work.K_BEST

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("k", self.k, 1, MAX_K)

    def footprint(self, streams: int) -> int:
        """The tree, and the children of all paths with the keys that sort them."""
        return 32 * streams**2 + 6 * self._slots(streams) * self._levels(streams)

    def cost(self, receive: int, streams: int, prior: bool) -> Cost:
        """The same for every vector."""
        return k_best_cost(receive, self.constellations(streams), int(self.k))

    def evaluate(self, inputs: Inputs) -> TileDetection:
        """Clip the LLRs, whichever back end found them."""
        found, clip = super().evaluate(inputs), jnp.asarray(self.clip, inputs.noise.dtype)
        return found._replace(llr=found.llr.clip(-clip, clip))

    def kernel(self, streams: int) -> Callable[..., TileDetection] | None:
        """The same tree, searched in C++, if a sorting network can take a level's children."""
        # A user's subclass may have changed any step.
        if type(self) is not KBest or self._slots(streams) * self._levels(streams) > MOST_KEYS:
            return None
        return lambda inputs, llr_only=False: _InKernel(self.bits_per_symbol, self.k).run(inputs)

    def prepare(self, h: Planes, noise: jax.Array) -> Tree:
        """Sort and triangularise."""
        regulariser = jnp.broadcast_to(noise, h.shape[1:])
        return sorted_tree(h, noise, self.constellations(h.shape[1]), regulariser)

    def search(
        self, state: Tree, y: Planes, noise: jax.Array, prior: jax.Array | None
    ) -> TileDetection:
        """Run the search, then compare the best path with and without each bit."""
        constellations = self.constellations(y.shape[0])
        gap = self._gaps(state, state.rotate(y), label_depth(constellations))
        gap = state.unsort(gap, constellations)
        # Dividing an infinite gap would spoil the gradient.
        return TileDetection(
            jnp.where(jnp.isinf(gap), gap, jnp.where(jnp.isinf(gap), 0, gap) / noise[None])
        )

    def _gaps(self, tree: Tree, z: jax.Array, depth: int) -> jax.Array:
        """For each of the `label_bits`, the least metric with a 1 less that with a 0."""
        slots = self._slots(len(z) // 2)
        metrics, indices = _survivors(*jax.lax.stop_gradient((tree, z)), depth, self.k, slots)
        metrics = with_derivative_of(
            metrics, path_metric(tree.r, tree.reach, tree.penalty, z, indices)
        )
        ones = label_bits(label_word(indices, tree.reach[None]), depth).swapaxes(0, 1)
        metrics = metrics[:, None, None]
        return jnp.where(ones, metrics, jnp.inf).min(0) - jnp.where(ones, jnp.inf, metrics).min(0)

    def _slots(self, streams: int) -> int:
        """The least power of two that holds the list."""
        depth = label_depth(self.constellations(streams))
        return 1 << min((int(self.k) - 1).bit_length(), 2 * streams * depth)


@dataclass(frozen=True)
class _InKernel(KBest):
    work: ClassVar[Sizes] = Work.DETECTOR
    uniform: ClassVar[bool] = False  # A kernel cannot be mapped over the rows of a tile.

    def _gaps(self, tree: Tree, z: jax.Array, depth: int) -> jax.Array:
        result = jax.ShapeDtypeStruct((depth, *z.shape), z.dtype)
        options = {"k": self.k, "slots": self._slots(len(z) // 2)}
        return call_kernel("k_best", [result], tree.r, tree.reach, tree.penalty, z, **options)[0]


def _survivors(
    tree: Tree, z: jax.Array, depth: int, k: int, slots: int
) -> tuple[jax.Array, jax.Array]:
    """The metrics `[slots, T]` and level indices `[slots, n, T]` of the k best paths.

    A path is packed into 32-bit words with `depth` bits a level. An empty slot has metric ∞.
    """
    levels, batch = z.shape
    per_word, width = 32 // depth, 1 << depth
    slot = jnp.arange(slots, dtype=jnp.int32)[:, None]
    child = jnp.arange(width, dtype=z.dtype)[None, :, None]
    # The children of the first levels all fit, and stand at the front.
    unpruned = (k.bit_length() - 1) // depth

    def unpack(words: jax.Array, level: jax.Array | int) -> jax.Array:
        shift = jnp.asarray(depth * (level % per_word), jnp.int32)
        return (words[level // per_word] >> shift) & (width - 1)

    def cancel(level: jax.Array, words: jax.Array) -> jax.Array:
        """What each path leaves of the target of `level`, `[slots, T]`."""
        row = tree.r[level]
        centre = z[level] - total(
            jnp.where(jnp.arange(levels)[:, None] > level, row * tree.reach, 0)
        )

        def add(j: jax.Array | int, target: jax.Array) -> jax.Array:
            return target + 2 * row[j][None] * unpack(words, j).astype(z.dtype)

        target = jnp.broadcast_to(centre, words.shape[1:])
        if not is_wide():
            return jax.lax.fori_loop(level + 1, levels, add, target)
        # One pass over all levels. Those that are not decided yet have the index 0.
        return functools.reduce(lambda target, j: add(j, target), range(levels), target)

    def step(count: jax.Array, carry: tuple) -> tuple:
        metrics, words, target = carry
        level = levels - 1 - count
        reach, r, penalty = (
            x[None, None] for x in (tree.reach[level], tree.r[level, level], tree.penalty[level])
        )
        u = reach - 2 * child
        extra = (target[:, None] - r * u) ** 2 + penalty * (reach**2 - u**2)
        children = jnp.where(child <= reach, metrics[:, None] + extra, jnp.inf)
        front = varying(jnp.broadcast_to(slot, metrics.shape), metrics)
        kept = jax.lax.cond(count < unpruned, lambda _: front, smallest, children)
        if is_wide():
            siblings = take(children, kept[:, None] >> depth, 0)
            metrics = take(siblings, kept[:, None] & (width - 1), 1)[:, 0]
        else:
            metrics = take(children.reshape(-1, batch), kept, 0)
        words = take(words, kept[None] >> depth, 1)
        here = jnp.arange(len(words))[:, None, None] == level // per_word
        index = (kept & (width - 1)) << (depth * (level % per_word)).astype(jnp.int32)
        words |= jnp.where(here, index[None], 0)
        return jnp.where(slot < k, metrics, jnp.inf), words, cancel(level - 1, words)

    metrics = jnp.full((slots, batch), jnp.inf, z.dtype).at[0].set(0)
    words = jnp.zeros((-(-levels // per_word), slots, batch), jnp.int32)
    start = (metrics, words, jnp.broadcast_to(z[-1], metrics.shape))
    metrics, words, _ = jax.lax.fori_loop(0, levels, step, varying(start))
    return metrics, jnp.stack([unpack(words, level) for level in range(levels)], axis=1)


def smallest(metrics: jax.Array) -> jax.Array:
    """The flat positions `[K, T]` of the K smallest of `metrics[K, L, T]`, smallest first.

    K and L are powers of two, and no metric is negative. Two metrics that agree to 1 part in
    4,000 may count as equal.
    """
    count, width, _ = metrics.shape
    if count * width > MOST_KEYS:
        return jax.lax.top_k(-metrics.reshape(count * width, -1).T, count)[1].T
    mask = np.uint32(count * width - 1)
    positions = jnp.arange(count * width, dtype=jnp.uint32).reshape(count, width, 1)
    # Floats that are not negative sort as their bit patterns do.
    patterns = jax.lax.bitcast_convert_type(metrics.astype(jnp.float32), jnp.uint32)
    keys = (patterns << 1) & ~mask | positions

    # A stage pairs each row i with row i XOR its flip: this is Batcher's bitonic sorter.
    strides = [1 << bit for bit in reversed(range(count.bit_length() - 1))]
    flips = []
    for run in reversed(strides):
        flips += [2 * run - 1, *(stride for stride in strides if stride < run)]
    keys = _exchange(keys, flips)
    while width > 1:
        width //= 2
        keys = _exchange(jnp.minimum(keys[:, :width], keys[::-1, width:]), strides)
    return (keys[:, 0] & mask).astype(jnp.int32)


def _exchange(keys: jax.Array, flips: list[int]) -> jax.Array:
    """Run stages that each leave the smaller key of a pair in the earlier row."""
    if not flips:
        return keys
    if is_wide():
        return functools.reduce(_sliced_stage, flips, keys)
    rows = np.arange(len(keys), dtype=np.int32)
    partners = rows ^ np.array(flips, np.int32)[:, None]

    def stage(keys: jax.Array, pairs: tuple) -> tuple[jax.Array, None]:
        partner, earlier = pairs
        other = keys.at[partner].get(mode="promise_in_bounds")
        return jnp.where(earlier[:, None], jnp.minimum(keys, other), jnp.maximum(keys, other)), None

    flat = keys.reshape(len(keys), -1)
    return jax.lax.scan(stage, flat, (partners, rows < partners))[0].reshape(keys.shape)


def _sliced_stage(keys: jax.Array, flip: int) -> jax.Array:
    """One stage without a gather. `flip` is a single bit, or all the bits below one."""
    half = 1 << (flip.bit_length() - 1)
    direction = 1 if flip == half else -1
    pairs = keys.reshape(-1, 2, half, *keys.shape[1:])
    first, second = pairs[:, 0], pairs[:, 1, ::direction]
    low, high = jnp.minimum(first, second), jnp.maximum(first, second)
    return jnp.stack([low, high[:, ::direction]], 1).reshape(keys.shape)
