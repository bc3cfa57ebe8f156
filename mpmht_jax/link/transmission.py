"""From a key to the receive antennas: payload, encoder, interleaver, and then the air."""

import functools
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.runtime.arrays import detached, is_array
from mpmht_jax.core.own_draws import Keys, draws, folded, frame_by_frame, keyed
from mpmht_jax.core.part import in_range, void_unless
from mpmht_jax.core.tracing import LINKS_KEPT, per_shard, traced
from mpmht_jax.link.air import propagate
from mpmht_jax.link.codes import encode
from mpmht_jax.link.keys import Draw
from mpmht_jax.link.link import Link, check_link
from mpmht_jax.link.measured_gains import with_measured_gains
from mpmht_jax.link.observation import Observation
from mpmht_jax.link.slot.air import propagate_slot
from mpmht_jax.link.slot.slot_link import SlotLink
from mpmht_jax.link.user_groups import joined_frame, user_groups
from mpmht_jax.signals.alike import places, taken
from mpmht_jax.signals.draws import fold_in, random_bits


class Sent(NamedTuple):
    """Each counted kind's payloads `[frames, M, k]`, and `bits[frames, vectors, total bits]`."""

    payloads: tuple[jax.Array, ...]
    bits: jax.Array


def observe(key: jax.Array, link: Link, snr_db: ArrayLike) -> Observation:
    """What reaches the antennas for each key of `key[...]`; `snr_db` is one value, or one per key.

    These are the frames of `transmit` and `simulate`, before any channel estimation.
    """
    return _observe(*frame_inputs(key, link, snr_db), link)


def frame_inputs(key: Any, link: Link, snr_db: Any) -> tuple[Any, Any]:
    """Check the arguments that all calls on frames share, and return the keys and the SNRs."""
    check_link(link)
    typed = is_array(key) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not typed:
        if not is_array(key) or key.shape[-1:] != (2,) or key.dtype != jnp.uint32:
            found = f"{key.dtype}{list(key.shape)}" if is_array(key) else f"{key!r:.40}"
            raise ValueError(f"key is {found}; pass jax.random.key(seed)")
        key = jax.random.wrap_key_data(detached(key), impl="threefry2x32")
    with jax.ensure_compile_time_eval():  # a known SNR stays known, and can choose the precision
        snr_db = float(snr_db) if isinstance(snr_db, Real) else jnp.asarray(detached(snr_db), float)
    shape = np.shape(snr_db)
    if len(shape) > key.ndim or any(
        m not in (1, n) for m, n in zip(shape[::-1], key.shape[::-1], strict=False)
    ):
        raise ValueError(
            f"snr_db has shape {shape} and key {key.shape}; give one SNR, or one per key, and use "
            "jax.vmap for several"
        )
    return key, snr_db


@functools.partial(traced, keep=LINKS_KEPT)
def _observe(key: jax.Array, snr_db: ArrayLike, link: Link) -> Observation:
    return per_frame(lambda keys, snr_db, link: send(keys, link, snr_db)[1], key, snr_db, link)


def per_frame(function: Callable[..., Any], key: jax.Array, snr_db: ArrayLike, link: Link) -> Any:
    """`function(keys[frames], snr_db[frames], link)` for `key[...]`, which may be sharded."""

    def flat(key: jax.Array, snr_db: jax.Array, link: Link) -> Any:
        found = function(key.reshape(-1), snr_db.reshape(-1), link)
        return jax.tree.map(lambda x: x.reshape(key.shape + x.shape[1:]), found)

    return per_shard(flat, per_key(key, snr_db), link)


def per_key(key: jax.Array, snr_db: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """The keys, and an SNR for each."""
    return key, jnp.broadcast_to(jnp.asarray(snr_db, float), key.shape)


def send(keys: jax.Array, link: Link, snr_db: ArrayLike) -> tuple[Sent, Observation]:
    """The frames of `keys[frames]`. Their samples are NaN if an option is out of range."""
    sent, noise = _encode(keys, link), frame_noise(link, keys, snr_db)
    air: Any = propagate_slot if isinstance(link, SlotLink) else propagate
    return sent, jax.vmap(functools.partial(air, with_measured_gains(link)))(keys, sent.bits, noise)


def frame_noise(link: Link, key: jax.Array, snr_db: ArrayLike) -> jax.Array:
    """σ² for each of `key[...]`."""
    noise = jnp.broadcast_to(link.noise(jnp.asarray(snr_db, float)), key.shape)
    return void_unless(in_range(link), noise)


def _encode(keys: jax.Array, link: Link) -> Sent:
    counts = [u.code.k + link.vectors * u.width - u.code.n for u in link.users]
    drawn = jax.vmap(lambda key: random_bits(fold_in(key, Draw.BITS), sum(counts)))(keys)
    payloads, columns = [], []
    for group in user_groups(link):
        user, shape = group.first, (len(keys), len(group.users), counts[group.numbers[0]])
        own = taken(drawn, places(counts, group.numbers)).reshape(shape)
        payload, padding = jnp.split(own, [user.code.k], axis=-1)
        payloads += [payload] * user.counted
        own_keys = folded(folded(keys, Draw.BITS), group.numbers[0]) if draws(user.code) else None
        coded = frame_by_frame(functools.partial(_encoded, user.code), user.code, own_keys, payload)
        columns.append(group.spread(coded, padding))
    return Sent(tuple(payloads), joined_frame(link, columns))


def _encoded(code: Any, key: Keys, payload: jax.Array) -> jax.Array:
    return encode(keyed(code, key), payload)
