"""An iteration over a quasi-cyclic graph, written out with a rotation for each circulant.

It needs no gather, scatter or inner loop, which suits an accelerator. Frames are the last axis.
"""

import functools
import itertools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.codes.circulants import circulants
from ldpc.codes.code import Code
from ldpc.decoding.rules import CERTAIN
from ldpc.runtime.fusion import kernel_results
from ldpc.runtime.layout import is_gpu_program

Blocks = list[jax.Array]
"""[Z, frames] arrays."""


class Rotated:
    """Posteriors are an array for each block, and messages one for each circulant of each layer."""

    def __init__(self, code: Code) -> None:
        self.k, self.graph = code.k, circulants(code)

    def arrange(self, prior: jax.Array) -> Blocks:
        """The posteriors, from [variables, frames] priors."""
        variable = np.full(self.graph.vacant.shape, len(prior), np.int32)
        variable.flat[self.graph.place] = np.arange(len(prior))
        return list(jnp.pad(prior, ((0, 1), (0, 0)), constant_values=CERTAIN)[variable])

    def restore(self, posterior: Blocks) -> jax.Array:
        """Invert `arrange`."""
        return jnp.concatenate(posterior)[self.graph.place]

    def silence(self, posterior: Blocks) -> list[Blocks]:
        """Messages that say nothing."""
        return [[jnp.zeros_like(posterior[0])] * degree for degree in np.diff(self.graph.layers)]

    def arrange_messages(self, heard: jax.Array) -> list[Blocks]:
        """The messages, from [edges, frames]."""
        edge = np.full((len(self.graph.block), self.graph.live.shape[1]), len(heard), np.int32)
        edge.flat[self.graph.slot] = np.arange(len(heard))
        blocks = list(jnp.pad(heard, ((0, 1), (0, 0)))[edge])
        return [blocks[a:b] for a, b in itertools.pairwise(self.graph.layers)]

    def restore_messages(self, messages: list[Blocks], like: jax.Array) -> jax.Array:
        """Invert `arrange_messages`."""
        return jnp.concatenate([like[:0], *itertools.chain(*messages)])[self.graph.slot]

    def iterate(
        self, update: Callable, keep: Callable, layered: bool, start: Blocks, messages: list[Blocks]
    ) -> tuple[Blocks, list[Blocks]]:
        """Update every check once. Flooding differs only in reading the posteriors of the start.

        `keep(before, after)` restores finished frames. A GPU does best to do so in each layer.
        """
        posterior, updated, each_layer = list(start), [], is_gpu_program()
        source = posterior if layered else list(start)
        for layer, ((turns, live), old) in enumerate(zip(self._layers(), messages, strict=True)):
            if not layered:
                _rotate(posterior, turns)
            new = [_where_live(live, x) for x in update(layer, _rotate(source, turns), old)]
            own = [posterior[block] for block in turns]
            sums = [p - before + after for p, before, after in zip(own, old, new, strict=True)]
            # A layer is then one GPU kernel, which overwrites its messages in place.
            sums, new = kernel_results(keep((own, old), (sums, new)) if each_layer else (sums, new))
            for block, x in zip(turns, sums, strict=True):
                posterior[block] = x
            updated.append(new)
        return (posterior, updated) if each_layer else keep((start, messages), (posterior, updated))

    def solved(self, posterior: Blocks) -> jax.Array:
        """Whether the decisions meet every check, and every information bit has one."""
        payload = np.zeros_like(self.graph.vacant)
        payload.flat[self.graph.place[: self.k]] = True
        pairs = zip(payload, posterior, strict=True)
        faults = [_where_live(own, block == 0) for own, block in pairs if own.any()]
        ones = [block < 0 for block in posterior]
        for turns, live in self._layers():
            faults.append(
                _where_live(live, functools.reduce(jnp.logical_xor, _rotate(ones, turns)))
            )
        return ~functools.reduce(jnp.logical_or, faults).any(0)

    def _layers(self) -> Iterator[tuple[dict[int, int], np.ndarray]]:
        """For each layer, the turn of each of its blocks, and which of its checks are live."""
        pairs = list(zip(self.graph.block.tolist(), self.graph.turn.tolist(), strict=True))
        turns = (dict(pairs[a:b]) for a, b in itertools.pairwise(self.graph.layers))
        return zip(turns, self.graph.live, strict=True)


def _rotate(blocks: Blocks, turns: dict[int, int]) -> Blocks:
    """Rotate some of `blocks` in place, and return those."""
    for block, turn in turns.items():
        if turn:  # The TPU compiler fuses this, but copies both halves of a `roll`.
            blocks[block] = jnp.concatenate([blocks[block]] * 2)[turn : turn + len(blocks[block])]
    return [blocks[block] for block in turns]


def _where_live(live: np.ndarray, block: jax.Array) -> jax.Array:
    return block if live.all() else jnp.where(live[:, None], block, jnp.zeros_like(block))
