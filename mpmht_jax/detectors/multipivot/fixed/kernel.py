"""The calls of the C++ kernels behind `FixedMPMHT`, and the search alone on either back end."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.backend import dispatch
from ldpc.runtime.kernels.library import call_kernel
from mpmht_jax.detectors.driver.base import Found
from mpmht_jax.detectors.driver.inputs import Inputs
from mpmht_jax.detectors.multipivot.fixed.search import Search, integer_paths, llrs_and_ranks
from mpmht_jax.detectors.multipivot.fixed.words import Words
from mpmht_jax.detectors.multipivot.orders import fixed_orders

# The JAX code holds the lists of this many vectors at once.
_TILE = 64


def detector_kernel(search: Search, inputs: Inputs, llr_only: bool = False) -> Found:
    """Factorise, quantise and search; the results are `[C, V, total bits]`."""
    result = jax.ShapeDtypeStruct((*inputs.y.shape[:2], sum(search.sizes)), np.float32)
    found = call_kernel(
        "fixed_multi_pivot",
        [result] * (1 if llr_only else 2),
        np.array(search.sizes, np.int32),
        fixed_orders("cyclic", len(search.sizes)).astype(np.int32),
        *inputs[:3],
        sorted=False,
        prior=False,
        llr_only=llr_only,
        **_options(search),
    )
    return Found(found[0], alpha=found[-1])


@partial(jax.jit, static_argnums=1)
def search_words(words: Words, search: Search) -> tuple[jax.Array, jax.Array]:
    """The LLRs, before any window's clip, and the ranks, as int32 `[vectors, total bits]`.

    The fields of `words` have the vectors first, and no axis for the paths.
    """

    def of_vector(words: Words) -> tuple[jax.Array, ...]:
        paths = integer_paths(jax.tree.map(lambda x: x[..., None, None], words), search)
        return tuple(x[:, 0].astype(jnp.int32) for x in llrs_and_ranks(paths, search))

    def kernel(words: Words) -> tuple[jax.Array, ...]:
        r, z, corner = (jnp.stack([x.re, x.im], -1) for x in (words.r, words.z, words.corner))
        offset = jnp.stack([words.offset, jnp.zeros_like(words.offset)], -1)
        rows = jnp.concatenate([jax.lax.collapse(r, 1, 3), z, offset[:, None], corner[:, None]], 1)
        result = jax.ShapeDtypeStruct((len(rows), sum(search.sizes)), np.int32)
        pairs = rows.swapaxes(1, 2).astype(jnp.int16)
        arguments = np.array(search.sizes, np.int32), pairs, words.exponent
        return tuple(call_kernel("fixed_search", [result] * 2, *arguments, **_options(search)))

    llr, rank = dispatch(partial(jax.lax.map, of_vector, batch_size=_TILE), kernel, words)
    return llr, rank


def _options(search: Search) -> dict[str, int]:
    return search.widths._asdict() | {"window": search.window or 0}
