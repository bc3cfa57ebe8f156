"""From an observation to a detector's arguments: estimate the channel, and whiten."""

import functools
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ldpc.runtime.internals import is_traced
from ldpc.runtime.layout import is_wide
from mpmht_jax.channels.base import HasPathLoss
from mpmht_jax.core.own_draws import Keys, draws, keyed, keys_of_samples
from mpmht_jax.core.own_parts import own_parts, same
from mpmht_jax.core.part import changed, offers
from mpmht_jax.core.tracing import traced
from mpmht_jax.link.air import distortion
from mpmht_jax.link.link import Link, by_channel
from mpmht_jax.link.observation import Observation, PlainGenie, SlotGenie
from mpmht_jax.link.slot.slot_link import USUAL_ESTIMATOR, SlotLink
from mpmht_jax.receiver.estimators.covariance import USUAL_SAMPLES
from mpmht_jax.receiver.estimators.wiener import Wiener, factorised
from mpmht_jax.receiver.receiver import KNOWN, Receiver, ReceiverBank, reads_observation
from mpmht_jax.receiver.skipping import any_active, only_if
from mpmht_jax.receiver.slot_front_end import is_placed, pilots_of, slot_vectors
from mpmht_jax.signals.whitening import whitening_filter


class Vectors(NamedTuple):
    """The arguments of a detector, with the shapes that `Frame` gives."""

    y: jax.Array
    h: jax.Array
    noise: jax.Array


View = Vectors | Observation
"""What one receiver's detector is called with."""


class FrontEnd(NamedTuple):
    """A receiver's choices, with the link's defaults where it has made none.

    Attributes:
        estimator: A slot's estimator or a plain link's `csi`; None for the true channel.
        covariance: That of the interference: "known", "estimated" or "white".
        samples: Those from which it is estimated.
    """

    estimator: Any
    covariance: str
    samples: int

    @classmethod
    def of(cls, link: Link, receiver: Receiver | None = None) -> "FrontEnd":
        """That of `receiver` on `link`, or the link's default."""
        other, slot = link.interference, isinstance(link, SlotLink)
        estimator, covariance = (
            (receiver.estimator, receiver.covariance) if receiver else [None] * 2
        )
        if estimator is None:
            estimator = link.estimator if isinstance(link, SlotLink) else link.csi
            estimator = Wiener() if same(estimator, USUAL_ESTIMATOR) else estimator
        elif same(estimator, KNOWN):
            estimator = None
        elif not slot:
            raise ValueError(
                f"estimator={estimator!r:.60} needs pilots, which only a slot has; use a "
                "SlotLink, or model the estimate with the link's csi"
            )
        samples = other.samples if other else 0
        if covariance == "estimated" and not (slot or samples):
            raise ValueError(
                "covariance='estimated' needs pilots or snapshots; use a slot, or give the link "
                "interference with samples=32"
            )
        if not other and covariance != "estimated":
            covariance = "white"
        elif other and covariance is None:
            covariance = "white" if not other.irc else "estimated" if samples else KNOWN
        return cls(estimator, str(covariance), samples or USUAL_SAMPLES)

    def __call__(self, seen: Observation, link: Link, keys: Keys = None) -> Vectors:
        """The vectors that it makes of `seen[frames]`."""
        if not isinstance(link, SlotLink):
            return jax.vmap(partial(self._plain_vectors, link))(seen)

        def one(seen: Observation, key: Keys) -> Vectors:
            return Vectors(*slot_vectors(link, seen, keyed(self.estimator, key), *self[1:]))

        unkeyed = keys is None and draws(self.estimator)
        return jax.vmap(one)(seen, keys_of_samples(seen.y) if unkeyed else keys)

    def _plain_vectors(self, link: Link, seen: Observation) -> Vectors:
        (y, noise, genie), other = seen, link.interference
        assert isinstance(genie, PlainGenie)
        known = genie.h, jnp.zeros((1, 1), float)
        h, error = known if self.estimator is None else (genie.estimate, genie.error)
        error += distortion(link, h)
        if self.covariance == "white":
            total = noise * (1 + 10 ** (other.inr_db / 10)) if other else noise
            return Vectors(y, h, (total + error).reshape(-1, 1))
        root: Any = genie.interferers
        if self.covariance == "estimated":
            # Few snapshots understate the weak directions, or miss them. This loading offsets that,
            # and vanishes as their number grows.
            root, noise = genie.snapshots / self.samples**0.5, noise * link.rx / self.samples  # type: ignore[operator]
        w = whitening_filter(root, jnp.broadcast_to(noise + error, (len(y), 1))[:, 0])
        y = jnp.einsum("dij,dvj->dvi", w, y, precision="highest")
        h = jnp.matmul(w[:, None], h, precision="highest")
        return Vectors(y, h, jnp.ones_like(noise).reshape(-1, 1))


def view_of(seen: Observation, link: Link, receiver: Receiver, keys: Keys = None) -> View:
    """What the detector of `receiver` gets."""
    whole = reads_observation(receiver.detector)
    return seen if whole else FrontEnd.of(link, receiver)(seen, link, keys)


def views_of(
    seen: Observation, link: Link, bank: ReceiverBank, keys: Keys, active: jax.Array | None = None
) -> list[View]:
    """That for each receiver. Each distinct front end runs once, if an active one has it."""
    distinct, found = dict.fromkeys(bank.front_ends), {}
    for i in distinct:
        wanted = any_active(active, bank.front_ends, i) if len(distinct) > 1 else None
        found[i] = only_if(wanted, partial(view_of, seen, link, bank.receivers[i], keys))
    return [found[i] for i in bank.front_ends]


def with_factorised_filters(link: Link, bank: ReceiverBank) -> ReceiverBank:
    """`bank`, in which each Wiener filter with fixed statistics holds its eigenvectors."""
    if not (is_wide() and isinstance(link, SlotLink) and _is_fixed(link)):
        return bank

    @functools.cache
    def ahead(first: int) -> Any:
        wiener = FrontEnd.of(link, bank.receivers[first]).estimator
        if type(wiener) is not Wiener or _holds_tracers(wiener):
            return bank.receivers[first].estimator
        with jax.ensure_compile_time_eval():
            return jax.device_get(_factorised(wiener, link))

    pairs = zip(bank.receivers, bank.front_ends, strict=True)
    return changed(bank, receivers=tuple(changed(x, estimator=ahead(i)) for x, i in pairs))


def _is_fixed(link: SlotLink) -> bool:
    # Inside a mesh, nothing can run ahead of the program.
    if _holds_tracers(link) or own_parts(link) or not jax.sharding.get_abstract_mesh().empty:
        return False
    channels = (alone.channel for alone in by_channel(link))
    return not any(offers(x, HasPathLoss) or is_placed(x, Wiener()) for x in channels)


def _holds_tracers(part: Any) -> bool:
    return any(map(is_traced, jax.tree.leaves(part)))


@traced
def _factorised(wiener: Wiener, link: SlotLink) -> Wiener:
    y = jnp.zeros((*link.slot.shape, link.rx), complex)
    silence = Observation(y, jnp.ones((), float), SlotGenie(y[..., None], None, None))
    return factorised(wiener, pilots_of(link, silence))
