"""The whole link as one pure function from a key to error counts."""

import functools
from collections.abc import Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.runtime.layout import width
from mpmht_jax.core.own_draws import Keys
from mpmht_jax.core.tile_sizes import Work
from mpmht_jax.core.tracing import LINKS_KEPT, traced
from mpmht_jax.link.codes import Decoding
from mpmht_jax.link.link import Link, frame_bytes
from mpmht_jax.link.measured_gains import with_measured_gains
from mpmht_jax.link.observation import Observation
from mpmht_jax.link.transmission import Sent, frame_inputs, frame_noise, send
from mpmht_jax.link.user_groups import by_user
from mpmht_jax.receiver.effort import Effort, decoder_effort
from mpmht_jax.receiver.front_end import View, views_of, with_factorised_filters
from mpmht_jax.receiver.passes import decide, decodes_itself, detect_frames, receiver_keys
from mpmht_jax.receiver.precision import highest_snr, precisely
from mpmht_jax.receiver.receiver import ReceiverBank, Receivers, as_receivers
from mpmht_jax.receiver.skipping import only_if
from mpmht_jax.receiver.stages import SoftBits
from mpmht_jax.simulation.groups import in_groups
from mpmht_jax.simulation.harq import FirstTry, retransmit
from mpmht_jax.simulation.results.outcome import Outcome


class Trial(NamedTuple):
    """Frames at every stage, with an entry per receiver. Compilation drops what goes unused.

    `later` is what `retransmit` gives beside the outcome.
    """

    sent: Sent
    seen: Observation
    views: list[View]
    soft: list[SoftBits]
    posteriors: list[tuple[jax.Array, ...]]
    later: Sequence[jax.Array | None]
    outcome: Outcome
    effort: Effort


def run_frame(key: jax.Array, link: Link, receivers: Receivers, snr_db: ArrayLike) -> Outcome:
    """Send the frame of `key` and receive it with each receiver.

    It is compiled once for all SNRs and parameter values. Map it with `jax.vmap`, or pass an array
    of keys, whose shape then leads the result's. Either way it takes a few frames at a time.
    Counts have no gradient; `link_loss` has.
    """
    bank = ReceiverBank.of(as_receivers(receivers))
    key, snr_db = frame_inputs(key, link, snr_db)

    def run(snr_db: ArrayLike) -> Outcome:
        return _run_frame(key, snr_db, link, with_factorised_filters(link, bank))

    return precisely(run, highest_snr(link, bank.receivers), snr_db)


@functools.partial(traced, keep=LINKS_KEPT)
def _run_frame(key: jax.Array, snr_db: ArrayLike, link: Link, bank: ReceiverBank) -> Outcome:
    def count(keys: jax.Array, snr_db: jax.Array, link: Link, bank: ReceiverBank) -> Outcome:
        return try_frames(keys, link, bank, snr_db).outcome

    link = with_measured_gains(link)
    return in_groups(count, width(Work.LINK, frame_bytes(link)), key, snr_db, link, bank)


def try_frames(
    keys: jax.Array,
    link: Link,
    bank: ReceiverBank,
    snr_db: ArrayLike,
    active: jax.Array | None = None,
) -> Trial:
    """Run the link on `keys[frames]`, skipping receivers that are False in `active[receivers]`."""
    sent, seen = send(keys, link, snr_db)
    own = receiver_keys(keys, (link, bank))
    views = views_of(seen, link, bank, own, active)
    soft = detect_frames(views, link, bank, own, active)
    # Receivers with the same decoder go through one loop, so that it is compiled once.
    decided: dict[int, Any] = {}
    for first in dict.fromkeys(bank.decoders):
        members = np.flatnonzero(np.equal(bank.decoders, first))
        count = functools.partial(_count, sent, link, own, bank.receivers[first].decoder)
        stacked = jax.tree.map(lambda *xs: jnp.stack(xs), *[soft[i] for i in members])
        found = jax.lax.map(count, (stacked, None if active is None else active[members]))
        decided |= {i: jax.tree.map(itemgetter(j), found) for j, i in enumerate(members.tolist())}
    ends, noise = [], frame_noise(link, keys, snr_db)
    for i, receiver in enumerate(bank.receivers):
        tried = FirstTry(keys, noise, sent.payloads, soft[i].llr, *decided[i])
        finish = functools.partial(retransmit, link, receiver, tried)
        ends.append(only_if(None if active is None else active[i], finish))
    outcomes, later = zip(*ends, strict=True)
    outcome = jax.tree.map(lambda *xs: jnp.stack(xs, axis=1), *outcomes)
    posteriors = [tuple(x.llr for x in decided[i][0]) for i in range(len(soft))]
    efforts = [Effort(x.effort, decoder_effort(link, decided[i][0])) for i, x in enumerate(soft)]
    effort = jax.tree.map(lambda *xs: jnp.stack(xs, axis=1), *efforts)
    return Trial(sent, seen, views, soft, posteriors, later, outcome, effort)


def _count(
    sent: Sent, link: Link, keys: Keys, decoder: Any, job: tuple[SoftBits, jax.Array | None]
) -> Any:
    """One receiver's decodings, and its outcome without the receivers' axis."""
    soft, wanted = job

    def count() -> tuple[list[Decoding], Outcome]:
        decided, invalid = decide(link, decoder, soft, keys), soft.invalid
        if decodes_itself(link, decoder):
            invalid |= by_user(link, [jnp.isnan(x.llr).any(-1) for x in decided]).any(-1)
        wrong = [
            jnp.where(invalid[:, None], bits.shape[-1], (got.bits != bits).sum(-1, dtype=jnp.int32))
            for got, bits in zip(decided, sent.payloads, strict=True)
        ]
        return decided, Outcome(by_user(link, wrong), invalid, soft.truncated)

    return only_if(wanted, count)
