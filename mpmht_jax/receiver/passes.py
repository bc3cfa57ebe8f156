"""From what a front end gives to decoded bits: the passes between the detector and the decoder."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ldpc.runtime.layout import width
from ldpc.runtime.sharding import varying
from mpmht_jax.core.own_draws import Keys, draws, folded, keys_of_samples
from mpmht_jax.core.own_parts import own_parts
from mpmht_jax.core.part import void_unless
from mpmht_jax.core.tile_sizes import Work
from mpmht_jax.detectors.detection import Detection
from mpmht_jax.link.codes import Decoding, Uncoded
from mpmht_jax.link.keys import Draw
from mpmht_jax.link.link import Link, frame_bytes
from mpmht_jax.link.user_groups import each_user, user_groups
from mpmht_jax.receiver.front_end import View
from mpmht_jax.receiver.receiver import (
    Receiver,
    ReceiverBank,
    detector_options,
    is_plain,
    wants_posteriors,
)
from mpmht_jax.receiver.skipping import any_active, keep_finished, only_if, where_unfinished
from mpmht_jax.receiver.soft_buffer import Buffers
from mpmht_jax.receiver.stages import SoftBits, as_prior, decode_users, detect, scale, split_users
from mpmht_jax.signals.broadcasting import scaled

_FIRST_PASS = 1000  # above the numbers that the stages of one pass fold into a key


class Progress(NamedTuple):
    """Frames after a pass: the result so far, whether it is final, and what the next pass needs."""

    soft: SoftBits
    finished: jax.Array
    extrinsics: list[Any]
    states: list[Any] | None


def detect_frames(
    views: list[View],
    link: Link,
    bank: ReceiverBank,
    keys: Keys,
    active: jax.Array | None = None,
    early_stop: bool = True,
    buffers: Buffers = None,
) -> list[SoftBits]:
    """Run the receivers on their `views` of the same frames, each distinct detector once.

    Receivers that are False in `active[receivers]` are skipped at run time and give zeros.
    """
    receivers, first = bank.receivers, {}
    for i in dict.fromkeys(bank.detectors):
        sharers = [r for r, j in zip(receivers, bank.detectors, strict=True) if j == i]
        run = partial(
            detect, views[i], link, receivers[i].detector, keys, **detector_options(sharers)
        )
        first[i] = only_if(any_active(active, bank.detectors, i), run)
    return [
        only_if(
            None if active is None else active[i],
            partial(_iterate, views[i], link, keys, early_stop, buffers, receivers[i], first[j]),
        )
        for i, j in enumerate(bank.detectors)
    ]


def _iterate(
    view: View,
    link: Link,
    keys: Keys,
    early_stop: bool,
    buffers: Buffers,
    receiver: Receiver,
    first: Detection,
) -> SoftBits:
    soft = scale(view, link, receiver, first, keys)
    if is_plain(receiver):
        return soft
    weights = receiver.pass_weights.tables() if receiver.pass_weights else {}
    gains = weights.pop("prior", None)

    def decode(
        soft: SoftBits, keys: Keys, buffers: Buffers, states: Any, weights: dict[str, jax.Array]
    ) -> Progress:
        weights = dict(weights)
        if "llr" in weights:
            soft = soft._replace(llr=scaled(soft.llr, weights.pop("llr")))
        found = decode_users(
            link, receiver.decoder, soft, keys, early_stop, buffers, states, **weights
        )
        _check_fit(link, receiver, found)
        met = [
            jnp.broadcast_to(False if x.converged is None else x.converged, x.llr.shape[:-1])
            for x in found
        ]
        soft = soft._replace(decided=[x.verdict for x in found])
        finished = varying(jnp.concatenate(met, -1).all(-1), soft.invalid)
        states = states and [x.state for x in found]
        return Progress(soft, finished, [x.extrinsic for x in found], states)

    def one_more(
        gain: Any, weights: dict[str, Any], view: View, keys: Keys, buffers: Buffers, last: Progress
    ) -> Progress:
        heard = last.soft.llr if wants_posteriors(receiver.detector) else None
        prior = as_prior(link, last.extrinsics, heard)
        options = detector_options([receiver])
        options["prior"] = prior if gain is None else scaled(prior, gain)
        found = detect(view, link, receiver.detector, keys, **options)
        new = scale(view, link, receiver, found, keys)
        flags = {x: getattr(last.soft, x) | getattr(new, x) for x in ("invalid", "truncated")}
        new = new._replace(**flags, effort=last.soft.effort + new.effort)
        done = decode(new, keys, buffers, last.states, weights)
        decided = list(map(_after, last.soft.decided or (), done.soft.decided or ()))
        return done._replace(soft=done.soft._replace(decided=decided))

    def next_pass(last: Progress, own: tuple) -> tuple[Progress, None]:
        step, inputs = partial(one_more, own[0], own[1]), (view, folded(keys, own[2]), buffers)
        if receiver.keep_messages and early_stop:
            return _where_unfinished(step, link, inputs, last), None
        return step(*inputs, last), None

    starts = [None] * len(user_groups(link, True)) if receiver.keep_messages else None
    progress = decode(
        soft, keys, buffers, starts, {name: table[0] for name, table in weights.items()}
    )
    if receiver.passes > 1:
        numbers = None if keys is None else _FIRST_PASS + jnp.arange(1, receiver.passes)
        later = gains, {name: table[1:] for name, table in weights.items()}, numbers
        progress = jax.lax.scan(next_pass, progress, later, length=receiver.passes - 1)[0]
    return progress.soft


def _after(last: Decoding, new: Decoding) -> Decoding:
    """`new`, with the iterations of the earlier passes too."""
    return new._replace(iterations=jax.tree.map(jnp.add, last.iterations, new.iterations))


def _where_unfinished(
    step: Callable[..., Progress], link: Link, inputs: tuple, last: Progress
) -> Progress:
    """Take the frames that are not finished through `step`, a few at a time, and no others."""
    size = width(Work.PASS, frame_bytes(link))
    new = where_unfinished(step, size, last.finished, *inputs, last)
    # Nothing reads a finished frame's extrinsics and states again.
    return Progress(*keep_finished(last.finished, last[:2], new[:2]), *new[2:])


def _check_fit(link: Link, receiver: Receiver, found: list[Decoding]) -> None:
    for (user, *_), one in zip((x.users for x in user_groups(link, True)), found, strict=True):
        if receiver.passes > 1 and isinstance(user.code, Uncoded):
            raise ValueError(
                f"{user.code.name} cannot be decoded; use one pass, or give the link a code that "
                "has a decoder"
            )
        if receiver.passes > 1 and one.extrinsic is None:
            raise ValueError(
                f"passes={receiver.passes} needs a decoder whose result has extrinsic[..., n] "
                "beside llr; return both, or use one pass"
            )
        if receiver.keep_messages and one.state is None:
            raise ValueError(
                "keep_messages needs a decoder whose result has a state, which it takes again as "
                "state=; return one, or leave keep_messages out"
            )


class Received(NamedTuple):
    """What a receiver makes of frames. Each field has one entry per counted user.

    Attributes:
        llr: The scaled LLRs `[..., n]` that enter the last decoding, in codeword order.
        posterior: The decoder's LLRs `[..., k]` of the information bits.
        bits: Its decisions `[..., k]`; the detector's, if the user is uncoded.
    """

    llr: tuple[jax.Array, ...]
    posterior: tuple[jax.Array, ...]
    bits: tuple[jax.Array, ...]


def receiver_keys(keys: jax.Array, parts: Any, attempt: Any = 0) -> Keys:
    """From the frames' keys, those with which the user's `parts` receive one transmission."""
    return folded(folded(keys, Draw.RECEIVER), attempt) if draws(parts) else None


def received(view: View, link: Link, receiver: Receiver) -> tuple[Received, tuple[Any, ...]]:
    """What `receiver` makes of `view[frames]`, and whether each user's CRC holds, if it has one."""
    keys = keys_of_samples(view.y) if draws((link, receiver)) else None
    (soft,) = detect_frames([view], link, ReceiverBank((receiver,)), keys)
    decided = decide(link, receiver.decoder, soft, keys)
    llr, posterior = jax.tree.map(
        lambda x: void_unless(~soft.invalid[:, None], x),
        (tuple(split_users(link, soft.llr)), each_user(link, [x.llr for x in decided])),
    )
    bits = each_user(link, [x.bits for x in decided])
    return Received(llr, posterior, bits), each_user(link, [x.crc_ok for x in decided])


def decide(
    link: Link,
    decoder: Any,
    soft: SoftBits,
    keys: Keys,
    early_stop: bool = True,
    buffers: Buffers = None,
) -> list[Decoding]:
    """Deinterleave and decode one receiver's LLRs, with an entry for each kind of user."""
    if soft.decided:
        return soft.decided
    return [x.verdict for x in decode_users(link, decoder, soft, keys, early_stop, buffers)]


def decodes_itself(link: Link, decoder: Any) -> bool:
    """Whether the user's own code takes part in decoding. Ours make no NaN of finite LLRs."""
    return bool(own_parts([decoder, *(user.code for user in link.users)]))
