"""The work that a receiver did on each frame, as docs/reference/cost.md defines it."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.sharding import varying
from mpmht_jax.detectors.detection import Detection
from mpmht_jax.link.codes import Decoding
from mpmht_jax.link.link import Link, layout
from mpmht_jax.link.user_groups import by_user

# So many vectors of each frame stand for all in a percentile, whose memory then stays small.
_SAMPLED = 16


class Effort(NamedTuple):
    """The work of all passes over a first transmission. NaN stands for what is not reported.

    Attributes:
        detector: The `detector_effort`, `[frames, receivers, 2, 1 + samples]`.
        iterations: The decoder's, `[frames, receivers, users]`.
    """

    detector: Any
    iterations: Any


def with_whole_counts(found: Detection) -> Detection:
    """`found` with each of its counts for every vector. A user's may be a single number."""
    batch, whole = found.llr.shape[:-1], {}
    for name in ("nodes", "operations", "preparation"):
        if (count := getattr(found, name)) is None:
            continue
        count = jax.lax.stop_gradient(jnp.asarray(count, float))
        try:
            whole[name] = jnp.broadcast_to(count, batch)
        except ValueError:
            raise ValueError(
                f"detector returned {name} of shape {count.shape}; return one number, or one for "
                f"each vector, {batch}"
            ) from None
    return dataclasses.replace(found, **varying(whole, found.llr))


def detector_effort(link: Link, found: Detection) -> jax.Array:
    """Nodes and operations `[frames, 2, 1 + samples]`: per vector, and at evenly spaced vectors."""
    draws, held = layout(link)

    def by_vector(count: Any, missing: float) -> jax.Array:
        count = jnp.full_like(found.llr[..., 0], missing, float) if count is None else count
        return jax.lax.collapse(count, 1)[:, : link.vectors]

    nodes, operations = by_vector(found.nodes, np.nan), by_vector(found.operations, np.nan)
    if last := link.vectors % held:
        # The last channel serves fewer vectors than the detector was shown.
        more = np.repeat([0, held / last - 1], [(draws - 1) * held, last])
        operations += by_vector(found.preparation, 0) * jnp.asarray(more, float)[None]
    counts = jnp.stack([nodes, operations], axis=1)
    # Summing differences keeps a fixed count exact.
    shares = jnp.full((link.vectors, 1), 1 / link.vectors, counts.dtype)
    mean = counts[..., :1] + jnp.matmul(counts - counts[..., :1], shares, precision="highest")
    return jnp.concatenate([mean, counts[..., :: -(-link.vectors // _SAMPLED)]], axis=-1)


def decoder_effort(link: Link, decided: Sequence[Decoding]) -> jax.Array:
    """The iterations `[frames, users]`."""
    counts = [
        jnp.full(x.llr.shape[:-1], np.nan, float) if x.iterations is None else x.iterations
        for x in decided
    ]
    return by_user(link, counts)
