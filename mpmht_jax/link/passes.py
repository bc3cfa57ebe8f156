"""From received frames to the LLRs that enter the last decoding, iterating where asked."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.detectors.detection import Detection, Detector, as_detection
from mpmht_jax.link.codes import Decoding, as_decoding
from mpmht_jax.link.link import Link
from mpmht_jax.link.receiver import Lineup, Receiver
from mpmht_jax.link.transmission import Frame
from mpmht_jax.parts.own import parameters, ready
from mpmht_jax.parts.part import in_range
from mpmht_jax.scaling.base import BitContext
from mpmht_jax.signals.modulation import per_stream


class Soft(NamedTuple):
    """One receiver's view of a batch of frames.

    Attributes:
        llr: Scaled LLRs `[frames, vectors, total bits]`.
        bits: The detector's hard decisions, of the same shape.
        invalid: Whether a frame met a non-finite value, `[frames]`.
        truncated: Whether the detector cut a search short, `[frames]`.
    """

    llr: jax.Array
    bits: jax.Array
    invalid: jax.Array
    truncated: jax.Array


def detect_frames(
    frame: Frame,
    link: Link,
    lineup: Lineup,
    active: jax.Array | None = None,
    early_stop: bool = True,
) -> list[Soft]:
    """Run the receivers on the same frames, each distinct detector once.

    Receivers that are False in `active[receivers]` are skipped at run time and give zeros.
    """

    def wanted(members: Any) -> jax.Array | None:
        return None if active is None else active[np.array(members)].any()

    receivers, first = lineup.receivers, {}
    for i in dict.fromkeys(lineup.detectors):
        sharers = np.flatnonzero(np.equal(lineup.detectors, i))
        first[i] = only_if(wanted(sharers), partial(detect, frame, link, receivers[i].detector))
    return [
        only_if(wanted([i]), partial(_iterate, frame, link, receivers[i], first[j], early_stop))
        for i, j in enumerate(lineup.detectors)
    ]


def only_if(condition: jax.Array | None, compute: Callable[..., Any]) -> Any:
    """`compute()`, or zeros at no cost if `condition` is False."""
    if condition is None:
        return compute()
    compute = jax.jit(compute)  # traced once for both of its uses
    shapes = compute.eval_shape()
    return jax.lax.cond(condition, compute, lambda: jax.tree.map(jnp.zeros_like, shapes))


def detect(frame: Frame, link: Link, detector: Detector, **prior: jax.Array) -> Detection:
    """Call `detector`, with fields of shape `[frames, draws, held, ...]`."""
    built_for = getattr(detector, "bits_per_symbol", link.bits_per_symbol)
    if per_stream(built_for, link.streams) != link.stream_bits:
        raise ValueError(
            f"the detector has bits_per_symbol={built_for}, but the link sends "
            f"{link.bits_per_symbol}; build it with link.bits_per_symbol"
        )
    found = as_detection(ready(detector)(frame.y, frame.h, frame.noise, **prior))
    wanted = (*frame.y.shape[:-1], sum(link.stream_bits))
    if not isinstance(found, Detection) or found.llr.shape != wanted:
        got = f"llr of shape {found.llr.shape}" if isinstance(found, Detection) else type(found)
        raise ValueError(
            f"detector returned {got}; return real LLRs of shape {wanted}, alone or in an "
            "mj.Detection"
        )
    return found


def run_decoder(decoder: Any, code: Any, llr: jax.Array, early_stop: bool) -> Decoding:
    """Decode `llr[..., n]` with a `Decoder` or the user's own."""
    options = {"early_stop": early_stop} if "early_stop" in parameters(decoder) else {}
    return as_decoding(ready(decoder)(code, llr, **options), code, llr.shape[:-1])


def split_users(link: Link, values: jax.Array) -> list[jax.Array]:
    """Each user's `[..., n]`, in codeword order, from `values[..., vectors, total bits]`."""
    ends = np.cumsum([user.width for user in link.users])
    parts = jnp.split(values, ends[:-1].tolist(), axis=-1)
    return [user.collect(part) for user, part in zip(link.users, parts, strict=True)]


def _iterate(
    frame: Frame, link: Link, receiver: Receiver, first: Detection, early_stop: bool
) -> Soft:
    def next_pass(last: Soft, _: None) -> tuple[Soft, None]:
        prior = _feedback(frame, link, receiver, last.llr, early_stop)
        new = _scale(frame, link, receiver, detect(frame, link, receiver.detector, prior=prior))
        flags = {"invalid": last.invalid | new.invalid, "truncated": last.truncated | new.truncated}
        return new._replace(**flags), None

    reception = _scale(frame, link, receiver, first)
    if receiver.passes == 1:
        return reception
    return jax.lax.scan(next_pass, reception, length=receiver.passes - 1)[0]


def _scale(frame: Frame, link: Link, receiver: Receiver, found: Detection) -> Soft:
    def by_vector(values: jax.Array) -> jax.Array:
        return jax.lax.collapse(values, 1, 3)[:, : link.vectors]

    def anywhere(flags: jax.Array) -> jax.Array:
        return flags.any(tuple(range(1, flags.ndim)))

    llr = found.llr
    if receiver.scaling is not None:
        context = BitContext.of(found, link.stream_bits, frame.h, frame.noise)
        llr = receiver.scale(llr, found.alpha, context)
        if jnp.shape(llr) != found.llr.shape:
            raise ValueError(
                f"scaling returned shape {jnp.shape(llr)}; it must keep that of its LLRs, "
                f"{found.llr.shape}"
            )
    # A clip could hide an infinite LLR, and a user's detector a broken channel.
    invalid = _broken(llr) | _broken(found.llr) | _broken(frame.y) | ~in_range((link, receiver))
    truncated = jnp.zeros_like(invalid) if found.truncated is None else anywhere(found.truncated)
    return Soft(by_vector(llr), by_vector(found.bits).astype(jnp.uint8), invalid, truncated)


def _broken(values: jax.Array) -> jax.Array:
    """Whether each of `values[frames, ...]` holds a NaN or an infinity.

    A weighted sum tells, which a CPU forms many times faster than it reduces flags.
    """
    rows = jax.lax.collapse(jax.lax.stop_gradient(values), 1)
    rows = (rows.real + rows.imag if jnp.iscomplexobj(rows) else rows).astype(float)
    return ~jnp.isfinite(rows @ jnp.full(rows.shape[1], 2.0**-40, rows.dtype))


def _feedback(
    frame: Frame, link: Link, receiver: Receiver, llr: jax.Array, early_stop: bool
) -> jax.Array:
    """The decoders' extrinsic LLRs, laid out as the detector's prior."""
    parts = []
    for user, own in zip(link.users, split_users(link, llr), strict=True):
        extrinsic = run_decoder(receiver.decoder, user.code, own, early_stop).extrinsic
        if extrinsic is None:
            raise ValueError(
                f"passes={receiver.passes} needs a decoder whose result has extrinsic[..., n] "
                "beside llr; return both, or use one pass"
            )
        unknown = jnp.zeros((len(own), link.vectors * user.width - user.code.n), own.dtype)
        parts.append(user.spread(extrinsic, unknown))
    frames, draws, held, _ = frame.y.shape
    prior = jnp.pad(jnp.concatenate(parts, -1), ((0, 0), (0, draws * held - link.vectors), (0, 0)))
    return prior.reshape(frames, draws, held, prior.shape[-1])
