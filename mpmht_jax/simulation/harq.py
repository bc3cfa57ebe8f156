"""Retransmissions, until a block's CRC holds."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ldpc
from ldpc.runtime.layout import width
from mpmht_jax.core.tile_sizes import Work
from mpmht_jax.link.codes import Decoding, encode
from mpmht_jax.link.keys import Draw
from mpmht_jax.link.link import Link, frame_bytes
from mpmht_jax.link.slot.air import propagate_slot
from mpmht_jax.link.slot.slot_link import SlotLink
from mpmht_jax.link.user_groups import by_user, joined_frame, split_frame, user_groups
from mpmht_jax.receiver.front_end import view_of
from mpmht_jax.receiver.passes import decide, detect_frames, receiver_keys
from mpmht_jax.receiver.receiver import Receiver, ReceiverBank
from mpmht_jax.receiver.skipping import keep_finished, where_unfinished
from mpmht_jax.receiver.soft_buffer import SoftBuffer
from mpmht_jax.signals.alike import taken
from mpmht_jax.signals.draws import fold_in, random_bits
from mpmht_jax.simulation.results.outcome import Outcome, SlotOutcome

VERSIONS = (0, 2, 3, 1)


class FirstTry(NamedTuple):
    """Frames after one receiver has decoded them once. All arrays lead with the frames."""

    keys: jax.Array
    noise: jax.Array
    payloads: tuple[jax.Array, ...]
    llr: jax.Array
    decided: list[Decoding]
    outcome: Outcome


class _Blocks(NamedTuple):
    """Frames between two transmissions, with a few later LLRs and each kind's buffered ones."""

    outcome: SlotOutcome
    later_llrs: jax.Array
    llr: list[jax.Array]

    @property
    def accepted(self) -> jax.Array:
        return self.outcome.delivered | self.outcome.undetected


def retransmit(link: Link, receiver: Receiver, first: FirstTry) -> tuple[Any, jax.Array | None]:
    """The outcome in the end, and for a fingerprint a few LLRs `[frames, ...]` of later slots."""
    if not (isinstance(link, SlotLink) and link.transmissions):
        return first.outcome, None
    verdicts = _verdicts(link, first.decided, first.payloads, first.outcome.invalid)
    outcome = SlotOutcome(*first.outcome, jnp.ones_like(first.outcome.bit_errors), *verdicts)
    if link.harq == 1:
        return outcome, None
    later = ((0, 0), (0, 0), (0, link.harq - 1), (0, 0))
    buffers = [jnp.pad(x[:, :, None], later) for x in split_frame(link, first.llr)]
    blocks = _Blocks(outcome, jnp.zeros_like(_few_llrs(first.llr)), buffers)
    size = width(Work.RETRANSMISSION, frame_bytes(link))

    def again(last: _Blocks, attempt: jax.Array) -> tuple[_Blocks, None]:
        finished = last.accepted.all(1)
        step = partial(_send_again, link, receiver, attempt)
        new = where_unfinished(step, size, finished, first.keys, first.noise, first.payloads, last)
        outcome, later_llrs = keep_finished(finished, last[:2], new[:2])
        return _Blocks(outcome, later_llrs, new.llr), None

    return jax.lax.scan(again, blocks, jnp.arange(1, link.harq, dtype=jnp.int32))[0][:2]


def _send_again(
    link: SlotLink,
    receiver: Receiver,
    attempt: jax.Array,
    keys: jax.Array,
    noise: jax.Array,
    payloads: tuple[jax.Array, ...],
    last: _Blocks,
) -> _Blocks:
    """One more slot. A user who is done sends a new block, which interferes and is not counted."""
    sent, counted_place = [], np.cumsum([user.counted for user in link.users]) - 1
    buffers: list[SoftBuffer] = []
    for group in user_groups(link):
        user, numbers = group.first, np.array(group.numbers, np.int32)
        fresh = partial(_new_blocks, keys, attempt * len(link.users) + numbers)
        if not user.counted:
            bits = fresh(link.vectors * user.width).reshape(len(keys), -1, link.vectors, user.width)
            sent.append(jax.lax.collapse(bits.swapaxes(1, 2), 2))
            continue
        payload, llr = payloads[len(buffers)], last.llr[len(buffers)]
        done = taken(last.accepted, counted_place[numbers])
        code = ldpc.harq_code(*(user.code.version(VERSIONS[t % 4]) for t in range(link.harq)))
        buffer = SoftBuffer(
            code, jnp.where(done[..., None, None], 0, llr), jnp.where(done, 0, attempt)
        )
        if len(link.users) > 1:
            payload = jnp.where(done[..., None], fresh(code.k), payload)
        bits = buffer.latest(encode(code, payload))
        sent.append(group.spread(bits, bits[..., :0]))
        buffers.append(buffer)
    bits = joined_frame(link, sent)
    seen = jax.vmap(partial(propagate_slot, link, attempt=attempt))(keys, bits, noise)
    own = receiver_keys(keys, (link, receiver), attempt)
    view = view_of(seen, link, receiver, own)
    (soft,) = detect_frames([view], link, ReceiverBank((receiver,)), own, buffers=buffers)

    old, waiting = last.outcome, ~last.accepted
    invalid = old.invalid | soft.invalid
    decided = decide(link, receiver.decoder, soft, own, buffers=buffers)
    delivered, undetected = _verdicts(link, decided, payloads, invalid)
    outcome = SlotOutcome(
        *(old.bit_errors, invalid, old.truncated | soft.truncated),
        old.slots + waiting.astype(old.slots.dtype),
        *(old.delivered | waiting & delivered, old.undetected | waiting & undetected),
    )
    arrived = zip(buffers, split_frame(link, soft.llr), strict=True)
    llrs = [buffer.added(llr) for buffer, llr in arrived]
    return _Blocks(outcome, last.later_llrs + _few_llrs(soft.llr), llrs)


def _few_llrs(llr: jax.Array) -> jax.Array:
    """The LLRs of about eight vectors of `llr[frames, vectors, total bits]`."""
    return llr[:, :: llr.shape[1] // 8 + 1]


def _new_blocks(keys: jax.Array, numbers: jax.Array, size: int) -> jax.Array:
    """Random bits `[frames, numbers, size]`."""

    def one(key: jax.Array, number: jax.Array) -> jax.Array:
        return random_bits(fold_in(fold_in(key, Draw.BITS), number), size)

    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(keys, numbers)


def _verdicts(
    link: Link, decided: list[Decoding], payloads: tuple[jax.Array, ...], invalid: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Which blocks `[frames, users]` are accepted and right, and which accepted and wrong.

    A decoder that reports no CRC is given one that never errs.
    """
    right = [(x.bits == sent).all(-1) for x, sent in zip(decided, payloads, strict=True)]
    passed = [ok if x.crc_ok is None else x.crc_ok for x, ok in zip(decided, right, strict=True)]
    accepted = by_user(link, passed) & ~invalid[:, None]
    return accepted & by_user(link, right), accepted & ~by_user(link, right)
