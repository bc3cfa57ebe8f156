"""The stages of one pass: detecting, scaling, decoding and feeding back."""

import enum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.core.own_draws import Keys, folded, frame_by_frame, keyed
from mpmht_jax.core.own_parts import parameters, ready
from mpmht_jax.core.part import in_range
from mpmht_jax.detectors.detection import Detection, Detector, as_detection
from mpmht_jax.link.codes import Decoding, Uncoded, as_decoding
from mpmht_jax.link.link import Link, layout
from mpmht_jax.link.observation import Observation
from mpmht_jax.link.slot.allocation import as_grid, data_of
from mpmht_jax.link.slot.slot_link import SlotLink
from mpmht_jax.link.user_groups import joined_frame, split_frame, user_groups
from mpmht_jax.receiver.effort import detector_effort, with_whole_counts
from mpmht_jax.receiver.front_end import FrontEnd, View
from mpmht_jax.receiver.receiver import Receiver
from mpmht_jax.receiver.scalings.context import BitContext, apply_scaling
from mpmht_jax.receiver.soft_buffer import Buffers
from mpmht_jax.signals.modulation import per_stream


class _Stage(enum.IntEnum):
    """Each has its own random numbers. The front end has those of the frame's key itself."""

    DETECTOR = 0
    SCALING = 1
    DECODER = 2


class SoftBits(NamedTuple):
    """One receiver's view of a batch of frames.

    Attributes:
        llr: Scaled LLRs `[frames, vectors, total bits]`.
        bits: The detector's hard decisions, of the same shape.
        invalid: Whether a frame met a non-finite value, `[frames]`.
        truncated: Whether the detector cut a search short, `[frames]`.
        effort: The `detector_effort` of all passes so far.
        decided: The `Decoding` of each counted kind of user, if the passes have decoded `llr`.
    """

    llr: jax.Array
    bits: jax.Array
    invalid: jax.Array
    truncated: jax.Array
    effort: jax.Array
    decided: list[Decoding] | None = None


def detect(
    view: View,
    link: Link,
    detector: Detector,
    keys: Keys,
    prior: jax.Array | None = None,
    **options: Any,
) -> Detection:
    """Call `detector`, with fields of shape `[frames, draws, held, ...]`."""
    built_for = getattr(detector, "bits_per_symbol", link.bits_per_symbol)
    if per_stream(built_for, link.streams) != link.stream_bits:
        raise ValueError(
            f"the detector has bits_per_symbol={built_for}, but the link sends "
            f"{link.bits_per_symbol}; build it with link.bits_per_symbol"
        )

    def stage(key: Keys, view: View, prior: jax.Array | None) -> Detection:
        given, part = options | ({} if prior is None else {"prior": prior}), keyed(detector, key)
        if isinstance(view, Observation):
            return _detect_whole(view, link, part, **given)
        return _checked(ready(part)(*view, **given), view.y, link)

    return frame_by_frame(stage, detector, folded(keys, _Stage.DETECTOR), view, prior)


def _detect_whole(seen: Observation, link: Link, detector: Any, **options: Any) -> Detection:
    """A detector that takes the observation has LLRs and priors in the place of each sample."""
    slot = link.slot if isinstance(link, SlotLink) else None
    if slot and (prior := options.get("prior")) is not None:
        none = jnp.zeros((len(slot.dmrs_symbols), slot.subcarriers, prior.shape[-1]), prior.dtype)
        options["prior"] = jax.vmap(lambda x: as_grid(slot, x[:, 0], none))(prior)
    found = _checked(ready(detector)(seen, **options), seen.y, link)
    if slot is None:
        return found
    return jax.tree.map(lambda x: jax.vmap(partial(data_of, slot))(x)[:, :, None], found)


def _checked(result: Any, y: jax.Array, link: Link) -> Detection:
    """Require LLRs for each vector of `y[..., Nr]`."""
    found, wanted = as_detection(result), (*y.shape[:-1], sum(link.stream_bits))
    if not isinstance(found, Detection) or found.llr.shape != wanted:
        got = f"llr of shape {found.llr.shape}" if isinstance(found, Detection) else type(found)
        raise ValueError(
            f"detector returned {got}; return real LLRs of shape {wanted}, alone or in an "
            "mj.Detection"
        )
    return with_whole_counts(found)


def scale(view: View, link: Link, receiver: Receiver, found: Detection, keys: Keys) -> SoftBits:
    """Scale what the detector `found`, and mark the frames that are invalid."""

    def anywhere(flags: jax.Array) -> jax.Array:
        return flags.any(tuple(range(1, flags.ndim)))

    def stage(key: Keys, found: Detection, h: jax.Array, noise: jax.Array) -> jax.Array:
        context = BitContext.of(found, link.stream_bits, h, noise)
        llr = apply_scaling(keyed(receiver.scaling, key), found.llr, found.alpha, context)
        if jnp.shape(llr) != found.llr.shape:
            raise ValueError(
                f"scaling returned shape {jnp.shape(llr)}; it must keep that of its LLRs, "
                f"{found.llr.shape}"
            )
        return llr

    llr = found.llr
    if receiver.scaling is not None:
        _, h, noise = (
            FrontEnd.of(link, receiver)(view, link, keys) if isinstance(view, Observation) else view
        )
        llr = frame_by_frame(stage, receiver.scaling, folded(keys, _Stage.SCALING), found, h, noise)
    # A clip could hide an infinite LLR, and a user's detector a broken channel.
    invalid = _broken(llr) | _broken(found.llr) | _broken(view.y) | ~in_range((link, receiver))
    truncated = jnp.zeros_like(invalid) if found.truncated is None else anywhere(found.truncated)
    bits = by_vector(link, found.bits).astype(jnp.uint8)
    return SoftBits(by_vector(link, llr), bits, invalid, truncated, detector_effort(link, found))


def by_vector(link: Link, values: jax.Array) -> jax.Array:
    """`[frames, vectors, ...]` from a field `[frames, draws, held, ...]` of a detection."""
    return jax.lax.collapse(values, 1, 3)[:, : link.vectors]


def _broken(values: jax.Array) -> jax.Array:
    """Whether each of `values[frames, ...]` holds a NaN or an infinity.

    A weighted sum tells, which a CPU forms many times faster than it reduces flags.
    """
    rows = jax.lax.collapse(jax.lax.stop_gradient(values), 1)
    rows = (rows.real + rows.imag if jnp.iscomplexobj(rows) else rows).astype(float)
    return ~jnp.isfinite(rows @ jnp.full(rows.shape[1], 2.0**-40, rows.dtype))


def split_users(link: Link, values: jax.Array) -> list[jax.Array]:
    """Each counted user's `[..., n]`, in codeword order, of `values[..., vectors, total bits]`."""
    ends = np.cumsum([user.width for user in link.users])
    parts = jnp.split(values, ends[:-1].tolist(), axis=-1)
    return [
        user.collect(part) for user, part in zip(link.users, parts, strict=True) if user.counted
    ]


def counted_bits(link: Link, values: jax.Array) -> jax.Array:
    """The counted users' columns of `values[..., total bits]`."""
    kept = np.repeat([user.counted for user in link.users], [user.width for user in link.users])
    return values if kept.all() else values[..., np.flatnonzero(kept).astype(np.int32)]


def decode_users(
    link: Link,
    decoder: Any,
    soft: SoftBits,
    keys: Keys,
    early_stop: bool,
    buffers: Buffers,
    states: Any = None,
    **weights: Any,
) -> list[Decoding]:
    """Decode `soft` with a `Decoder` or the user's own. Like users give arrays `[..., M, ...]`.

    With `states`, each kind's decoder goes on from its entry, which is None at the start.
    """
    options = weights | ({"early_stop": early_stop} if "early_stop" in parameters(decoder) else {})
    llrs, hard, found = split_frame(link, soft.llr), split_frame(link, soft.bits), []
    for i, (group, llr, bits) in enumerate(zip(user_groups(link, True), llrs, hard, strict=True)):
        if isinstance(code := group.first.code, Uncoded):
            found.append(Decoding(llr, bits))
            continue
        own = folded(keys, _Stage.DECODER + i)
        own = None if own is None else jnp.broadcast_to(own, llr.shape[:-2])
        run = partial(_decode, decoder, options, own, {"state": states[i]} if states else {})
        found.append(buffers[i].decode(run, llr) if buffers else run(code, llr))
    return found


def _decode(
    decoder: Any, options: Any, keys: Keys, kept: Any, code: Any, llr: jax.Array
) -> Decoding:
    def stage(key: Keys, llr: jax.Array, kept: Any) -> Decoding:
        return _decode_together(keyed((decoder, code), key), options, kept, llr)

    return frame_by_frame(stage, (decoder, code), keys, llr, kept)


def _decode_together(parts: Any, options: Any, kept: Any, llr: jax.Array) -> Decoding:
    """The decoder sees the codewords of like users as further frames."""
    (decoder, code), apart = parts, llr.shape[:-1]
    merged = (*apart[:-2], apart[-2] * apart[-1])

    def reshaped(tree: Any, old: tuple[int, ...], new: tuple[int, ...]) -> Any:
        def leaf(x: Any) -> Any:
            return x.reshape(new + x.shape[len(old) :]) if np.shape(x)[: len(old)] == old else x

        return jax.tree.map(leaf, tree)

    llr, kept = reshaped((llr, kept), apart, merged)
    found = as_decoding(ready(decoder)(code, llr, **options, **kept), code, merged)
    return reshaped(found, merged, apart)


def as_prior(link: Link, extrinsics: list[jax.Array], llr: jax.Array | None) -> jax.Array:
    """Each counted kind's `[frames, M, n]`, laid out as the detector's prior.

    With the `llr[frames, vectors, total bits]` that were decoded, it is the a-posteriori one.
    """
    columns, rest, like = [], iter(extrinsics), extrinsics[0]
    for group in user_groups(link):
        user, batch = group.first, (len(like), len(group.users))
        own = next(rest) if user.counted else jnp.zeros((*batch, user.code.n), like.dtype)
        unknown = jnp.zeros((*batch, link.vectors * user.width - user.code.n), own.dtype)
        columns.append(group.spread(own, unknown))
    draws, held = layout(link)
    prior = joined_frame(link, columns) + (0 if llr is None else llr)
    prior = jnp.pad(prior, ((0, 0), (0, draws * held - link.vectors), (0, 0)))
    return prior.reshape(len(prior), draws, held, prior.shape[-1])
