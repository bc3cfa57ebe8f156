"""The key of a frame, which depends on the seed, the frame's number and its purpose alone."""

import enum

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.checks import check_integer
from mpmht_jax.signals.draws import fold_in

MAX_INDEX = 2**63 - 1


class Purpose(enum.IntEnum):
    """Separate sequences of frames, so that no seed evaluates on frames that were trained on."""

    EVALUATION = 0
    TRAINING = 1
    VALIDATION = 2
    SEARCH = 3
    PROBE = 4


class Draw(enum.IntEnum):
    """The independent draws of a frame. Adding an impairment leaves the others as they were."""

    BITS = 0
    CHANNEL = 1
    NOISE = 2
    CSI = 3
    INTERFERENCE = 4
    SNR = 5
    DROPOUT = 6
    EVM = 7
    PRECODER = 8
    RECEIVER = 9


def frame_addresses(seed: int, purpose: Purpose, first_frame: int, count: int) -> np.ndarray:
    """Five 32-bit words `[count, 5]` for each frame, since JAX has no 64-bit integers."""
    check_integer("seed", seed, 0, MAX_INDEX)
    check_integer("first_frame", first_frame, 0, MAX_INDEX)
    index = np.uint64(first_frame) + np.arange(count, dtype=np.uint64)
    words = (*divmod(int(seed), 2**32), int(purpose), *np.divmod(index, np.uint64(2**32)))
    return np.stack([np.broadcast_to(word, count).astype(np.uint32) for word in words], axis=-1)


@jax.jit
@jax.vmap
def address_keys(address: jax.Array) -> jax.Array:
    """The keys `[count]` for `frame_addresses`."""
    key = jax.random.wrap_key_data(address[:2], impl="threefry2x32")
    for word in address[2:]:
        key = fold_in(key, word)
    return key


def frame_keys(seed: int, count: int, first_frame: int = 0) -> jax.Array:
    """The keys `[count]` that `simulate` and `map_frames` use from `first_frame` on."""
    check_integer("count", count, 0)
    return address_keys(jnp.asarray(frame_addresses(seed, Purpose.EVALUATION, first_frame, count)))
