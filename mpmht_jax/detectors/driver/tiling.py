"""Run a detector's two steps over a batch, one tile of vectors at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ldpc.runtime.layout import Sizes, capacity, is_gpu_program, is_wide, width
from mpmht_jax.signals.loops import fenced

# The rows of a TPU's register, and all its lanes.
_ROWS, _REGISTER = 8, 1024


def tile_size(work: Sizes, numbers: int) -> int:
    """How many items one step takes, if each needs room for so many real `numbers`."""
    size = numbers * jnp.result_type(float).itemsize
    return max(width(work, size), capacity(work, size) // _REGISTER * _REGISTER)


def map_tiles(
    prepare: Callable[[Any], Any],
    search: Callable[[Any, Any], Any],
    channels: Any,
    vectors: Any,
    tile: int,
) -> Any:
    """Compute `search(prepare(channel), vector)` for every vector, preparing each channel once.

    Args:
        prepare: Takes and returns pytrees whose leaves have the batch as their last axis.
        search: Likewise.
        channels: A pytree with leaves `[C, ...]`.
        vectors: A pytree with leaves `[C, V, ...]`.
        tile: The most vectors that one step may see.

    Returns:
        What `search` returns, with leaves `[C, V, ...]`.
    """
    count, held = jax.tree.leaves(vectors)[0].shape[:2]
    # A tile is `across` channels times `along` vectors of each.
    rows, across = _divide(count, tile)
    columns, along = _divide(held, tile // across)

    def cut(x: jax.Array, axis: int, pieces: int, size: int) -> jax.Array:
        padding = [(0, pieces * size - x.shape[i] if i == axis else 0) for i in range(x.ndim)]
        x = jnp.pad(x, padding).reshape(*x.shape[:axis], pieces, size, *x.shape[axis + 1 :])
        return jnp.moveaxis(x, axis, 0)

    def batch_last(x: jax.Array) -> jax.Array:
        if is_gpu_program() or not is_wide():
            return jnp.moveaxis(x, 0, -1)
        # A TPU would store each small matrix as a whole register.
        return fenced(x.reshape(len(x), -1).T).reshape(*x.shape[1:], len(x))

    def run_row(row: tuple[Any, Any]) -> Any:
        state = prepare(jax.tree.map(batch_last, row[0]))
        state = jax.tree.map(lambda x: jnp.repeat(x, along, axis=-1), state)

        def run_tile(part: Any) -> Any:
            part = jax.tree.map(lambda x: batch_last(x.reshape(-1, *x.shape[2:])), part)
            return jax.tree.map(
                lambda x: jnp.moveaxis(x, -1, 0).reshape(across, along, *x.shape[:-1]),
                search(state, part),
            )

        found = _map(run_tile, jax.tree.map(lambda x: cut(x, 1, columns, along), row[1]))
        return jax.tree.map(
            lambda x: x.swapaxes(0, 1).reshape(across, columns * along, *x.shape[3:]), found
        )

    found = _map(run_row, jax.tree.map(lambda x: cut(x, 0, rows, across), (channels, vectors)))
    return jax.tree.map(lambda x: x.reshape(rows * across, *x.shape[2:])[:count, :held], found)


def in_rows(step: Callable[..., Any]) -> Callable[..., Any]:
    """`step`, with its batch folded into eight rows in the accelerator's layout.

    A TPU's registers span two axes, 8 by 128. With one batch axis the other is some small axis of
    a matrix, which is then padded, and costly to slice.
    """

    def folded(*arguments: Any) -> Any:
        if not is_wide() or jax.tree.leaves(arguments)[0].shape[-1] % _ROWS:
            return step(*arguments)
        arguments = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], _ROWS, -1), arguments)
        found = jax.vmap(step, -2, -2)(*arguments)
        return jax.tree.map(lambda x: jax.lax.collapse(x, x.ndim - 2), found)

    return folded


def _divide(length: int, most: int) -> tuple[int, int]:
    """The number and size of the fewest equal pieces, at most `most` long, that cover `length`."""
    pieces = max(-(-length // most), 1)
    size = max(-(-length // pieces), 1)
    # Whole vector registers run faster than ragged ones.
    register = _REGISTER if is_wide() else 16
    return pieces, min(-(-size // register) * register, most) if pieces > 1 else size


def _map(function: Callable[[Any], Any], pieces: Any) -> Any:
    if len(jax.tree.leaves(pieces)[0]) == 1:
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], pieces)))
    # Without the checkpoint, a gradient would store every tile's candidate list.
    return jax.lax.map(jax.checkpoint(function, prevent_cse=False), pieces)
