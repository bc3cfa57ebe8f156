"""From an observation to a detector's arguments: estimate the channel, and whiten."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from mpmht_jax.estimators.covariance import USUAL_SAMPLES
from mpmht_jax.link.distortion import distortion
from mpmht_jax.link.impairments import Interference, reject_interference
from mpmht_jax.link.link import Link
from mpmht_jax.link.observation import Observation, PlainGenie
from mpmht_jax.link.precision import resolution_db
from mpmht_jax.link.slot import SlotLink
from mpmht_jax.parts.drawing import Keys, draws, keyed, keys_of_samples
from mpmht_jax.parts.own import same
from mpmht_jax.parts.part import changed
from mpmht_jax.receiver.receiver import KNOWN, Lineup, Receiver, reads_observation
from mpmht_jax.receiver.skipping import any_active, only_if
from mpmht_jax.receiver.slot_front_end import slot_vectors
from mpmht_jax.receiver.vectors import Vectors, View


def front_end(seen: Observation, link: Link, keys: Keys = None) -> Vectors:
    """The vectors that the link's own front end makes of `seen[frames]`."""
    if not isinstance(link, SlotLink):
        return jax.vmap(partial(_plain_vectors, link))(seen)

    def one(seen: Observation, key: Keys) -> Vectors:
        return slot_vectors(changed(link, estimator=keyed(link.estimator, key)), seen)

    unkeyed = keys is None and draws(link.estimator)
    return jax.vmap(one)(seen, keys_of_samples(seen.y) if unkeyed else keys)


def view_of(seen: Observation, link: Link, receiver: Receiver, keys: Keys = None) -> View:
    """What the detector of `receiver` gets."""
    if reads_observation(receiver.detector):
        return seen
    return front_end(seen, as_received(link, receiver), keys)


def views_of(
    seen: Observation, link: Link, lineup: Lineup, keys: Keys, active: jax.Array | None = None
) -> list[View]:
    """That for each receiver. Each distinct front end runs once, if an active one has it."""
    distinct, found = dict.fromkeys(lineup.front_ends), {}
    for i in distinct:
        wanted = any_active(active, lineup.front_ends, i) if len(distinct) > 1 else None
        found[i] = only_if(wanted, partial(view_of, seen, link, lineup.receivers[i], keys))
    return [found[i] for i in lineup.front_ends]


def as_received(link: Link, receiver: Receiver) -> Any:
    """`link` with the front end of `receiver` as its own."""
    if (estimator := receiver.estimator) is not None:
        known = same(estimator, KNOWN)
        if isinstance(link, SlotLink):
            link = changed(link, estimator=None if known else estimator)
        elif known:
            link = changed(link, csi=None)
        else:
            raise ValueError(
                f"estimator={estimator!r:.60} needs pilots, which only a slot has; use a "
                "SlotLink, or model the estimate with the link's csi"
            )
    return changed(link, interference=_assumed(link, receiver.covariance))


def most_exacting(link: Link, receivers: Sequence[Receiver]) -> Link:
    """`as_received` by the receiver whose front end float32 serves least far."""
    return min((as_received(link, receiver) for receiver in receivers), key=resolution_db)


def _assumed(link: Link, covariance: str | None) -> Interference | None:
    """The link's interference, with the options that say what its receiver knows."""
    other = link.interference
    if covariance == "estimated":
        if not (isinstance(link, SlotLink) or (other and other.samples)):
            raise ValueError(
                "covariance='estimated' needs pilots or snapshots; use a slot, or give the link "
                "interference with samples=32"
            )
        other = other or Interference()  # whose power and streams no such receiver reads
        return changed(other, irc=True, samples=other.samples or USUAL_SAMPLES)
    return changed(other, irc=covariance == KNOWN, samples=0) if other and covariance else other


def _plain_vectors(link: Link, seen: Observation) -> Vectors:
    y, noise, genie = seen
    assert isinstance(genie, PlainGenie)
    h, error = (genie.estimate, genie.error) if link.csi else (genie.h, jnp.zeros((1, 1), float))
    error += distortion(link, h)
    if link.interference:
        sources = genie.interferers, genie.snapshots
        y, h, noise = reject_interference(link.interference, y, h, noise, error, *sources)
    else:
        noise += error
    return Vectors(y, h, noise.reshape(-1, 1))
