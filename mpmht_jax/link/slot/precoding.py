"""Random precoders from the Type I single-panel codebook (TS 38.214, 5.2.2.2.1, mode 1)."""

import itertools
from collections.abc import Sequence
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.link.slot.allocation import Allocation
from mpmht_jax.signals.draws import uniforms

PORTS = (1, 2, 4)
# For each number of layers: whether a layer takes the second beam, and the sign of its second
# polarisation (Tables 5.2.2.2.1-1 and -5 to -8).
_LAYERS = {
    1: ((0, 1),),
    2: ((0, 1), (1, -1)),
    3: ((0, 1), (1, 1), (0, -1)),
    4: ((0, 1), (1, 1), (0, -1), (1, -1)),
}


@cache
def codebook(ports: int, layers: int) -> np.ndarray:
    """`[entries, ports, layers]`, with columns of length 1, so that a layer keeps its power."""
    if ports == 1:
        return np.ones((1, 1, 1), complex)
    # Four ports are two dual-polarised antennas, whose beams are oversampled four times.
    beams = range(8 if ports == 4 else 1)
    steps = (0,) if ports == 2 or layers == 1 else (0, 4) if layers == 2 else (4,)
    phases = (1, 1j, -1, -1j)[: 4 if layers == 1 else 2]

    def column(beam: int, phase: complex) -> np.ndarray:
        return np.kron([1, phase], np.exp(2j * np.pi / 8 * beam * np.arange(ports // 2)))

    entries = [
        [column(beam + second * step, sign * phase) for second, sign in _LAYERS[layers]]
        for beam, step, phase in itertools.product(beams, steps, phases)
    ]
    return np.array(entries).mT / ports**0.5


def draw_precoders(
    key: jax.Array, slot: Allocation, ports: int, layers: Sequence[int]
) -> jax.Array:
    """`[subcarriers, ports, Nt]` for users with so many `layers`, drawn anew for each bundle."""
    books = [codebook(ports, count) for count in layers]
    draws = uniforms(key, (len(books), int(slot.bundles[-1]) + 1, 1))
    chosen: dict[int, jax.Array] = {}
    # With the widest users first, there is always an entry left for the next.
    for user in sorted(range(len(books)), key=lambda user: -layers[user]):
        free = jnp.ones((draws.shape[1], len(books[user])), bool)
        for other, entries in chosen.items():
            free &= jnp.asarray(compatible(books[other], books[user], slot.precoding))[entries]
        ranks = jnp.cumsum(free, 1, dtype=draws.dtype)
        wanted = jnp.minimum(jnp.floor(draws[user] * ranks[:, -1:]), ranks[:, -1:] - 1)
        chosen[user] = (ranks <= wanted).sum(1)
    columns = [jnp.asarray(book, complex)[chosen[user]] for user, book in enumerate(books)]
    return jnp.concatenate(columns, -1)[np.repeat(slot.bundles, 12)]


def compatible(first: np.ndarray, second: np.ndarray, precoding: str) -> np.ndarray:
    """Which entries `[first, second]` of two codebooks two users may have together."""
    overlap = abs(np.einsum("apm,bpn->abmn", first.conj(), second)).max((2, 3))
    return overlap < (1e-6 if precoding == "orthogonal" else 1 - 1e-6)
