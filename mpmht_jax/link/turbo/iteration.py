"""The exchange between the two constituent decoders: the reference, and its kernel's call."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ldpc.runtime.backend import dispatch
from ldpc.runtime.kernels.library import call_kernel
from ldpc.runtime.layout import width
from mpmht_jax.core.tile_sizes import Work
from mpmht_jax.link.turbo.trellis import TAIL, bcjr, interleaver, is_path

LIMIT = 2.0**15
"""The largest input or message, as in `ldpc`."""


class Beliefs(NamedTuple):
    """Where decoding stands.

    Attributes:
        posterior: Of the whole codeword, `[frames, 3k + 12]`.
        prior: What the second decoder tells the first, `[frames, k]`.
        converged: Whether the two decide on one codeword, with no information bit at LLR 0.
        iterations: How many have run.
    """

    posterior: jax.Array
    prior: jax.Array
    converged: jax.Array
    iterations: jax.Array


def iterate(exact: bool, early_stop: bool, *inputs: jax.Array) -> Beliefs:
    """Decode finite `llr[frames, 3k + 12]` from `prior`, with `factors[frames, iterations, 2]`."""
    reference, kernel = (partial(x, exact, early_stop) for x in (_reference, _kernel))
    return dispatch(reference, kernel, *inputs)


def _reference(exact: bool, early_stop: bool, *inputs: jax.Array) -> Beliefs:
    count, length = inputs[0].shape
    size = max(min(count, width(Work.TURBO, 64 * length * inputs[0].dtype.itemsize)), 1)

    def tiled(x: jax.Array) -> jax.Array:
        x = jnp.concatenate([x, jnp.repeat(x[-1:], -count % size, axis=0)])
        return jnp.moveaxis(x.reshape(len(x) // size, size, *x.shape[1:]), 1, -1)

    found = lax.map(lambda tile: _decode_tile(exact, early_stop, *tile), list(map(tiled, inputs)))
    return jax.tree.map(lambda x: lax.collapse(jnp.moveaxis(x, -1, 1), 0, 2)[:count], found)


def _decode_tile(
    exact: bool, early_stop: bool, llr: jax.Array, prior: jax.Array, factors: jax.Array
) -> Beliefs:
    """With the frames on the last axis."""
    k, order = len(prior), interleaver(len(prior))
    back = np.argsort(order).astype(np.int32)
    own, tail, parity, other_parity, other_tail = jnp.split(
        llr, np.cumsum([k, TAIL, k + TAIL, k + TAIL])
    )

    def half(known: jax.Array, tail: jax.Array, parity: jax.Array, factor: jax.Array) -> tuple:
        inputs, parity = bcjr(jnp.concatenate([known, tail]), parity, exact)
        message = jnp.clip(factor[None] * (inputs[:k] - known), -LIMIT, LIMIT)
        return message, is_path(inputs, parity), inputs[:k], inputs[k:], parity

    @partial(jax.checkpoint, prevent_cse=False)
    def advance(old: Beliefs, factor: jax.Array) -> Beliefs:
        message, valid, first, *rest = half(own + old.prior, tail, parity, factor[0])
        message, also, second, *more = half(
            (own + message)[order], other_tail, other_parity, factor[1]
        )
        posterior = jnp.concatenate([second[back], *rest, *more[::-1]])
        agreed = (jnp.sign(first) * jnp.sign(posterior[:k]) > 0).all(0) & valid & also
        new = Beliefs(posterior, message[back], agreed, old.iterations + 1)
        if not early_stop:
            return new
        return jax.tree.map(
            lambda a, b: jnp.where(lax.broadcast_to_rank(old.converged, a.ndim), a, b), old, new
        )

    def step(old: Beliefs, factor: jax.Array) -> tuple[Beliefs, None]:
        done = old.converged.all() & early_stop
        return lax.cond(done, lambda old, _: old, advance, old, factor), None

    start = Beliefs(llr, prior, *(jnp.zeros_like(llr[0], kind) for kind in (bool, jnp.int32)))
    return lax.scan(step, start, factors)[0]


def _kernel(exact: bool, early_stop: bool, *inputs: jax.Array) -> Beliefs:
    frames, k = inputs[1].shape
    results = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in inputs[:2]]
    results += [jax.ShapeDtypeStruct((frames,), kind) for kind in (np.bool_, np.int32)]
    options = {"exact": exact, "early_stop": early_stop, "limit": LIMIT}
    return Beliefs(*call_kernel("turbo", results, *inputs, interleaver(k), **options))
