"""From a key to what the receiver sees: payload, encoder, interleaver, mapper and channel."""

import enum
import functools
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.runtime.arrays import detached, is_array
from mpmht_jax.link.codes import encode
from mpmht_jax.link.fading import channel_gains, draw_channel
from mpmht_jax.link.link import Link, check_link
from mpmht_jax.link.precision import exceeds_precision, warn_of_rounding
from mpmht_jax.parts.part import in_range, void_unless
from mpmht_jax.parts.tracing import LINKS_KEPT, per_shard, traced
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.draws import complex_normal, fold_in, random_bits
from mpmht_jax.signals.superposition import superpose


class Draw(enum.IntEnum):
    """The independent draws of a frame. Adding an impairment leaves the others as they were."""

    BITS = 0
    CHANNEL = 1
    NOISE = 2
    CSI = 3
    INTERFERENCE = 4
    SNR = 5
    DROPOUT = 6


class Frame(NamedTuple):
    """Frames as sent and as seen. Vector v has channel draw v // held.

    Attributes:
        payloads: The information bits `[..., k]` of each user.
        bits: The sent bits `[..., vectors, total bits]`, interleaved and padded.
        y: The received vectors `[..., draws, held, Nr]`.
        h: The channel as the receiver knows it, `[..., draws, 1, Nr, Nt]`.
        noise: The variance that the detector is given, `[..., 1, 1]`; `[..., draws, 1]` if it
            holds an estimation error that differs between draws.
    """

    payloads: tuple[jax.Array, ...]
    bits: jax.Array
    y: jax.Array
    h: jax.Array
    noise: jax.Array


def transmit(key: jax.Array, link: Link, snr_db: ArrayLike) -> Frame:
    """Send one frame for each key of `key[...]`; `snr_db` is one value, or one per key."""
    return _transmit(*frame_inputs(key, link, snr_db), link)


def frame_inputs(key: Any, link: Link, snr_db: Any) -> tuple[Any, Any]:
    """Check the arguments that all calls on frames share, and return the keys and the SNRs."""
    check_link(link)
    typed = is_array(key) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not typed:
        if not is_array(key) or key.shape[-1:] != (2,) or key.dtype != jnp.uint32:
            found = f"{key.dtype}{list(key.shape)}" if is_array(key) else f"{key!r:.40}"
            raise ValueError(f"key is {found}; pass jax.random.key(seed)")
        key = jax.random.wrap_key_data(detached(key), impl="threefry2x32")
    snr_db = float(snr_db) if isinstance(snr_db, Real) else jnp.asarray(detached(snr_db), float)
    if isinstance(snr_db, float) and exceeds_precision(link, snr_db):
        warn_of_rounding(link, snr_db)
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
def _transmit(key: jax.Array, snr_db: ArrayLike, link: Link) -> Frame:
    return per_shard(lambda key, snr_db, link: send(key, link, snr_db), per_key(key, snr_db), link)


def per_key(key: jax.Array, snr_db: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """The keys, and an SNR for each."""
    return key, jnp.broadcast_to(jnp.asarray(snr_db, float), key.shape)


def send(key: jax.Array, link: Link, snr_db: ArrayLike) -> Frame:
    """`transmit` within a compiled program. The samples are NaN if an option is out of range."""
    keys, noise = key.reshape(-1), frame_noise(link, key, snr_db).reshape(-1)
    payloads, bits = _encode(keys, link)
    seen = jax.vmap(functools.partial(propagate, link))(keys, bits, noise)
    frame = Frame(payloads, bits, *seen)
    return jax.tree.map(lambda x: x.reshape(key.shape + x.shape[1:]), frame)


def frame_noise(link: Link, key: jax.Array, snr_db: ArrayLike) -> jax.Array:
    """σ² for each of `key[...]`."""
    noise = jnp.broadcast_to(link.noise(jnp.asarray(snr_db, float)), key.shape)
    return void_unless(in_range(link), noise)


def _encode(keys: jax.Array, link: Link) -> tuple[tuple[jax.Array, ...], jax.Array]:
    """Each user's payloads `[frames, k]`, and the bits `[frames, vectors, total bits]` to send."""
    counts = [u.code.k + link.vectors * u.width - u.code.n for u in link.users]
    drawn = jax.vmap(lambda key: random_bits(fold_in(key, Draw.BITS), sum(counts)))(keys)
    payloads, sent = [], []
    for user, count in zip(link.users, counts, strict=True):
        payload, padding, drawn = jnp.split(drawn, [user.code.k, count], axis=-1)
        codeword = encode(user.code, payload)
        payloads.append(payload)
        sent.append(user.spread(codeword, padding))
    return tuple(payloads), jnp.concatenate(sent, axis=-1)


@functools.singledispatch
def propagate(
    link: Link, key: jax.Array, bits: jax.Array, noise: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The receiver's `y`, `h` and noise for one frame of `bits[vectors, total bits]`.

    Another kind of link registers its own way.
    """
    keys = {part: fold_in(key, part) for part in list(Draw)[: Draw.SNR]}
    held = min(link.coherence, link.vectors)
    draws = -(-link.vectors // held)
    shape = (draws, link.rx, link.streams)
    powers = jnp.asarray(link.powers, noise.dtype)
    h = draw_channel(link, keys[Draw.CHANNEL], shape, powers).astype(jnp.result_type(complex))

    def powered(h: jax.Array) -> jax.Array:
        return scaled(h, jnp.sqrt(powers)) if len(link.users) > 1 else h

    thermal = complex_normal(keys[Draw.NOISE], (draws, held, link.rx))
    y, h = superpose(link.stream_bits, bits, powered(h), thermal, jnp.sqrt(noise)), h[:, None]
    leaked = jnp.zeros((1, 1), noise.dtype)
    if link.csi:
        gains = channel_gains(link, keys[Draw.CHANNEL], shape, powers)[:, None, None]
        h, leaked = link.csi.estimate(keys[Draw.CSI], h, noise, powers, gains)
    h = powered(h)
    if link.interference:
        y, h, noise = link.interference.disturb(keys[Draw.INTERFERENCE], y, h, noise, leaked)
    else:
        noise += leaked
    return y, h, noise.reshape(-1, 1)
