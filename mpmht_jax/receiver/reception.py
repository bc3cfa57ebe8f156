"""From received frames to decoded bits: the stages that counting and training share."""

from typing import Any, NamedTuple

import jax

from mpmht_jax.link.codes import Decoding
from mpmht_jax.link.keys import Draw
from mpmht_jax.link.like_users import each_user
from mpmht_jax.link.link import Link
from mpmht_jax.parts.drawing import Keys, draws, folded, keys_of_samples
from mpmht_jax.parts.own import own_parts
from mpmht_jax.parts.part import void_unless
from mpmht_jax.receiver.front_end import View
from mpmht_jax.receiver.passes import detect_frames
from mpmht_jax.receiver.receiver import Lineup, Receiver
from mpmht_jax.receiver.soft_buffer import Buffers
from mpmht_jax.receiver.stages import Soft, decode_users, split_users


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
    (soft,) = detect_frames([view], link, Lineup((receiver,)), keys)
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
    soft: Soft,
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
