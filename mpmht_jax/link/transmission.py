"""From a key to what the receiver sees: payload, encoder, interleaver, mapper and channel."""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

import ldpc
from mpmht_jax.link.link import Link
from mpmht_jax.link.user import Uncoded
from mpmht_jax.signals.draws import complex_normal, random_bits
from mpmht_jax.signals.modulation import modulate


class Part(enum.IntEnum):
    """The independent draws of a frame. Adding an impairment leaves the others as they were."""

    BITS = 0
    CHANNEL = 1
    NOISE = 2
    CSI = 3
    INTERFERENCE = 4
    SNR = 5


class Frame(NamedTuple):
    """Frames as sent and as seen. Vector v has channel draw v // held.

    Attributes:
        payloads: The information bits `[..., k]` of each user.
        bits: The sent bits `[..., vectors, total bits]`, interleaved and padded.
        y: The received vectors `[..., draws, held, Nr]`.
        h: The channel as the receiver knows it, `[..., draws, 1, Nr, Nt]`.
        noise: The variance that the detector is given, `[..., 1, 1]`.
    """

    payloads: tuple[jax.Array, ...]
    bits: jax.Array
    y: jax.Array
    h: jax.Array
    noise: jax.Array


@functools.partial(jax.jit, static_argnames="link")
def transmit(key: jax.Array, link: Link, snr_db: ArrayLike) -> Frame:
    """Send one frame for each key of `key[...]`; `snr_db` is one value, or one per key."""
    if not jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape[-1:] != (2,) or key.dtype != jnp.uint32:
            raise ValueError(f"key is {key.dtype}{list(key.shape)}; pass jax.random.key(seed)")
        key = jax.random.wrap_key_data(key, impl="threefry2x32")
    keys = key.reshape(-1)
    noise = jnp.broadcast_to(link.noise(jnp.asarray(snr_db, float)), key.shape).reshape(-1)
    payloads, bits = _encode(keys, link)
    symbols = modulate(bits, link.stream_bits)
    seen = jax.vmap(functools.partial(_propagate, link))(keys, symbols, noise)
    frame = Frame(payloads, bits, *seen)
    return jax.tree.map(lambda x: x.reshape(key.shape + x.shape[1:]), frame)


def _encode(keys: jax.Array, link: Link) -> tuple[tuple[jax.Array, ...], jax.Array]:
    """Each user's payloads `[frames, k]`, and the bits `[frames, vectors, total bits]` to send."""
    counts = [u.code.k + link.vectors * u.width - u.code.n for u in link.users]
    drawn = jax.vmap(lambda key: random_bits(jax.random.fold_in(key, Part.BITS), sum(counts)))(keys)
    payloads, sent = [], []
    for user, count in zip(link.users, counts, strict=True):
        payload, padding, drawn = jnp.split(drawn, [user.code.k, count], axis=-1)
        codeword = payload if isinstance(user.code, Uncoded) else ldpc.encode(user.code, payload)
        payloads.append(payload)
        sent.append(user.spread(codeword, padding))
    return tuple(payloads), jnp.concatenate(sent, axis=-1)


def _propagate(
    link: Link, key: jax.Array, symbols: jax.Array, noise: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The receiver's `y`, `h` and noise for one frame of `symbols[vectors, Nt]`."""
    keys = {part: jax.random.fold_in(key, part) for part in Part}
    held = min(link.coherence, link.vectors)
    draws = -(-link.vectors // held)
    shape = (draws, link.rx, link.streams)
    h = jnp.asarray(link.channel(keys[Part.CHANNEL], shape), symbols.dtype)
    if h.shape != shape:
        raise ValueError(
            f"channel returned shape {h.shape}; it must return (draws, Nr, Nt), {shape}"
        )
    h, amplitudes = h[:, None], jnp.sqrt(link.powers)

    x = jnp.resize(symbols * amplitudes, (draws, held, 1, link.streams))
    y = (h * x).sum(-1) + jnp.sqrt(noise) * complex_normal(keys[Part.NOISE], (draws, held, link.rx))

    leaked = jnp.zeros_like(noise)
    if link.csi:
        h, leaked = link.csi.estimate(keys[Part.CSI], h, noise, amplitudes**2)
    h *= amplitudes
    if link.interference:
        y, h, noise = link.interference.disturb(keys[Part.INTERFERENCE], y, h, noise, leaked)
    else:
        noise += leaked
    return y, h, noise.reshape(1, 1)
