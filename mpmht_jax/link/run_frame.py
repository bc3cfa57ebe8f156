"""The whole link as one pure function from a key to error counts."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mpmht_jax.link.link import Link
from mpmht_jax.link.receiver import Decoder, Receiver, Receivers, as_receivers
from mpmht_jax.link.reception import Reception, only_if, receive, split_users
from mpmht_jax.link.transmission import Frame, transmit
from mpmht_jax.link.user import Uncoded


class Outcome(NamedTuple):
    """What became of each frame.

    Attributes:
        bit_errors: Wrong information bits, `[..., receivers, users]`.
        invalid: Whether a non-finite value arose, `[..., receivers]`. All bits then count.
        truncated: Whether the detector cut a search short, `[..., receivers]`.
    """

    bit_errors: Any
    invalid: Any
    truncated: Any

    @property
    def block_errors(self) -> Any:
        """Whether any information bit is wrong, `[..., receivers, users]`."""
        return self.bit_errors > 0


def run_frame(key: jax.Array, link: Link, receivers: Receivers, snr_db: ArrayLike) -> Outcome:
    """Send the frame of `key` and receive it with each receiver.

    It is compiled once for all SNRs and parameter values. Map it with `jax.vmap`, or pass an array
    of keys, whose shape then leads the result's.
    """
    check_link(link)
    return count_errors(key, link, as_receivers(receivers), snr_db)


def check_link(link: Any) -> None:
    """Refuse anything but a `Link`, such as a preset's name."""
    if not isinstance(link, Link):
        raise ValueError(f"link={link!r} is not a Link; build one, or use mj.Link.preset(name)")


@functools.partial(jax.jit, static_argnames="link")
def count_errors(
    key: jax.Array,
    link: Link,
    receivers: Sequence[Receiver],
    snr_db: ArrayLike,
    active: jax.Array | None = None,
) -> Outcome:
    """`run_frame`, skipping the receivers that are False in `active[receivers]`."""
    frame = transmit(key, link, snr_db)
    batch = frame.noise.shape[:-2]
    frame = jax.tree.map(
        lambda x: x.reshape(np.prod(batch, dtype=int), *x.shape[len(batch) :]), frame
    )
    receptions = receive(frame, link, receivers, active)

    # Receivers with the same decoder go through one loop, so that it is compiled once.
    errors: dict[int, jax.Array] = {}
    for decoder in dict.fromkeys(receiver.decoder for receiver in receivers):
        members = [i for i, receiver in enumerate(receivers) if receiver.decoder == decoder]
        stacked = jax.tree.map(lambda *xs: jnp.stack(xs), *[receptions[i] for i in members])
        wanted = None if active is None else active[np.array(members)]
        counts = jax.lax.map(functools.partial(_decode, frame, link, decoder), (stacked, wanted))
        errors.update(zip(members, counts, strict=True))

    invalid = jnp.stack([reception.invalid for reception in receptions], axis=1)
    truncated = jnp.stack([reception.truncated for reception in receptions], axis=1)
    bit_errors = jnp.stack([errors[i] for i in range(len(receivers))], axis=1)
    all_bits = np.array([user.code.k for user in link.users], np.int32)
    outcome = Outcome(jnp.where(invalid[..., None], all_bits, bit_errors), invalid, truncated)
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), outcome)


def _decode(
    frame: Frame, link: Link, decoder: Decoder, job: tuple[Reception, jax.Array | None]
) -> jax.Array:
    """The wrong information bits `[frames, users]` of one reception."""
    reception, wanted = job

    def count() -> jax.Array:
        soft, hard = split_users(link, reception.llr), split_users(link, reception.bits)
        wrong = []
        for user, payload, llr, bits in zip(link.users, frame.payloads, soft, hard, strict=True):
            decided = bits if isinstance(user.code, Uncoded) else decoder(user.code, llr).bits
            wrong.append((decided != payload).sum(-1, dtype=jnp.int32))
        return jnp.stack(wrong, axis=-1)

    return only_if(wanted, count)
