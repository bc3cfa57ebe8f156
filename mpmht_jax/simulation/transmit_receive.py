"""A frame's way in two calls, for code that goes between them: `transmit` and `receive`."""

import contextlib
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ldpc.runtime.internals import is_traced
from mpmht_jax.core.part import void_unless
from mpmht_jax.core.tracing import LINKS_KEPT, per_shard, traced
from mpmht_jax.link.link import Link, check_link, layout
from mpmht_jax.link.observation import Observation
from mpmht_jax.link.slot.slot_link import SlotLink
from mpmht_jax.link.transmission import frame_inputs, per_frame, send
from mpmht_jax.link.user_groups import each_user
from mpmht_jax.receiver.front_end import FrontEnd, Vectors, View, view_of
from mpmht_jax.receiver.passes import Received, received, receiver_keys
from mpmht_jax.receiver.precision import highest_snr, mean_power, precisely, resolution_db
from mpmht_jax.receiver.receiver import Receiver, Receivers, one_receiver, reads_observation


class Frame(NamedTuple):
    """Frames as sent and as seen. Vector v has channel draw v // held.

    Attributes:
        payloads: The information bits `[..., k]` of each counted user.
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
    key, snr_db = frame_inputs(key, link, snr_db)
    if not isinstance(link, SlotLink) or link.estimator is None:
        return _transmit(key, snr_db, link)
    return precisely(lambda snr_db: _transmit(key, snr_db, link), highest_snr(link, [None]), snr_db)


@functools.partial(traced, keep=LINKS_KEPT)
def _transmit(key: jax.Array, snr_db: ArrayLike, link: Link) -> Frame:
    def frames(keys: jax.Array, snr_db: jax.Array, link: Link) -> Frame:
        sent, seen = send(keys, link, snr_db)
        vectors = FrontEnd.of(link)(seen, link, receiver_keys(keys, link))
        return Frame(each_user(link, sent.payloads), sent.bits, *vectors)

    return per_frame(frames, key, snr_db, link)


def receive(frame: Frame | Observation, link: Link, receiver: Receivers) -> Received:
    """Detect, scale, deinterleave and decode exactly as `simulate` does.

    `frame` comes from `transmit`, or from `observe` if the receiver has a front end of its own. The
    call is differentiable in it and in the receiver. The LLRs of an invalid frame are NaN.
    """
    check_link(link)
    receiver = one_receiver(receiver)
    if not isinstance(frame, Frame | Observation):
        raise ValueError(
            f"frame={frame!r:.60} is not a Frame; pass what mj.transmit or mj.observe returned"
        )
    own = receiver.estimator is not None or receiver.covariance
    if isinstance(frame, Frame) and (own or reads_observation(receiver.detector)):
        raise ValueError(
            "a Frame has been through the link's front end, and this receiver has its own; pass "
            "what mj.observe returns"
        )
    shape = (*layout(link), link.rx)
    if isinstance(frame, Frame):
        h = frame.h
    elif frame.genie is None:
        raise ValueError("frame has no genie; for a captured slot, use mj.decode_grid")
    else:
        h, shape = (
            frame.genie.h,
            (*link.slot.shape, link.rx) if isinstance(link, SlotLink) else shape,
        )
    if frame.y.shape[-3:] != shape or h.shape[-1] != link.streams:
        raise ValueError(
            f"frame.y has shape {frame.y.shape} and frame.h {h.shape}, but the link has "
            f"[..., {', '.join(map(str, shape))}] and {link.streams} streams; pass the link that "
            "sent the frame"
        )
    view = frame if isinstance(frame, Observation) else Vectors(*frame[2:])
    # The estimator of a `Frame` has already run.
    limit = resolution_db(link, None) if isinstance(frame, Frame) else highest_snr(link, [receiver])
    # Frames that a jitted function closes over still choose their precision.
    known = not any(map(is_traced, jax.tree.leaves(view)))
    with jax.ensure_compile_time_eval() if known else contextlib.nullcontext():
        snr_db = _snr_db(view, link.streams, mean_power(link))
    return precisely(lambda snr_db: _receive(view, snr_db, link, receiver), limit, snr_db)


@jax.jit
def _snr_db(view: View, streams: int, power: float) -> jax.Array:
    """The SNR `[...]` at which the frames were sent, or less if they have been scaled down."""
    y, noise = jax.lax.stop_gradient((view.y, _for_each_frame(view).noise))
    heard = jnp.minimum((abs(y) ** 2).mean((-3, -2, -1)) / power, streams)
    return 10 * jnp.log10(heard / (noise.min((-2, -1)) if isinstance(view, Vectors) else noise))


@functools.partial(traced, keep=LINKS_KEPT)
def _receive(view: View, snr_db: jax.Array, link: Link, receiver: Receiver) -> Received:
    """In the precision that is now in use. Frames whose `snr_db` is NaN are invalid."""
    view = jax.tree.map(lambda x: jnp.asarray(x, complex if jnp.iscomplexobj(x) else float), view)
    y = void_unless(~jnp.isnan(snr_db)[..., None, None, None], view.y)
    return per_shard(_receive_frames, (_for_each_frame(view._replace(y=y)),), link, receiver)


def _for_each_frame(view: View) -> View:
    batch = view.y.shape[:-3]

    def whole(x: Any, axes: int) -> jax.Array:
        return jnp.broadcast_to(x, batch + (1,) * (axes - jnp.ndim(x)) + jnp.shape(x)[-axes:])

    if isinstance(view, Vectors):
        return Vectors(view.y, whole(view.h, 4), whole(view.noise, 2))
    return view._replace(noise=jnp.broadcast_to(view.noise, batch))


def _receive_frames(view: View, link: Link, receiver: Receiver) -> Received:
    batch = view.y.shape[:-3]
    view = jax.tree.map(lambda x: x.reshape(math.prod(batch), *x.shape[len(batch) :]), view)
    view = view_of(view, link, receiver) if isinstance(view, Observation) else view
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), received(view, link, receiver)[0])
