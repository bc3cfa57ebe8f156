"""A frame's way in two calls, for code that goes between them: `transmit` and `receive`."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from mpmht_jax.link.link import Link, check_link, layout
from mpmht_jax.link.transmission import frame_inputs, per_frame, send
from mpmht_jax.parts.tracing import LINKS_KEPT, per_shard, traced
from mpmht_jax.receiver.front_end import front_end
from mpmht_jax.receiver.receiver import Receiver, Receivers, one_receiver
from mpmht_jax.receiver.reception import Received, received
from mpmht_jax.receiver.vectors import Vectors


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
    """Send one frame for each key of `key[...]`; `snr_db` is one value, or one per key.

    It is `observe`, followed by the link's own front end.
    """
    return _transmit(*frame_inputs(key, link, snr_db), link)


@functools.partial(traced, keep=LINKS_KEPT)
def _transmit(key: jax.Array, snr_db: ArrayLike, link: Link) -> Frame:
    def frames(keys: jax.Array, snr_db: jax.Array, link: Link) -> Frame:
        sent, seen = send(keys, link, snr_db)
        return Frame(*sent, *front_end(seen, link))

    return per_frame(frames, key, snr_db, link)


def receive(frame: Frame, link: Link, receiver: Receivers) -> Received:
    """Detect, scale, deinterleave and decode what `transmit` sent, exactly as `simulate` does.

    It is differentiable in the frame and the receiver. The LLRs of an invalid frame are NaN.
    """
    check_link(link)
    if not isinstance(frame, Frame):
        raise ValueError(f"frame={frame!r:.60} is not a Frame; pass what mj.transmit returned")
    shape = (*layout(link), link.rx)
    if frame.y.shape[-3:] != shape or frame.h.shape[-1] != link.streams:
        raise ValueError(
            f"frame.y has shape {frame.y.shape} and frame.h {frame.h.shape}, but the link has "
            f"[..., {', '.join(map(str, shape))}] and {link.streams} streams; pass the link that "
            "sent the frame"
        )
    return _receive(frame, link, one_receiver(receiver))


@functools.partial(traced, keep=LINKS_KEPT)
def _receive(frame: Frame, link: Link, receiver: Receiver) -> Received:
    batch = frame.y.shape[:-3]

    def whole(x: Any, axes: int) -> jax.Array:
        return jnp.broadcast_to(x, batch + (1,) * (axes - jnp.ndim(x)) + jnp.shape(x)[-axes:])

    return per_shard(
        _receive_frames, (frame.y, whole(frame.h, 4), whole(frame.noise, 2)), link, receiver
    )


def _receive_frames(
    y: jax.Array, h: jax.Array, noise: jax.Array, link: Link, receiver: Receiver
) -> Received:
    batch = y.shape[:-3]
    view = Vectors(*(x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in (y, h, noise)))
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), received(view, link, receiver)[0])
