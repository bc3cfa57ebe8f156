"""Factorising Wiener filters ahead of a program, for an accelerator, which does that badly."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from ldpc.runtime.internals import is_traced
from ldpc.runtime.layout import is_wide
from mpmht_jax.channels.protocols import HasPathLoss
from mpmht_jax.estimators.wiener import Wiener, factorised
from mpmht_jax.link.link import Link, by_channel
from mpmht_jax.link.observation import Observation, SlotGenie
from mpmht_jax.link.slot.slot_link import SlotLink
from mpmht_jax.parts.abilities import offers
from mpmht_jax.parts.own import own_parts
from mpmht_jax.parts.part import changed
from mpmht_jax.parts.tracing import traced
from mpmht_jax.receiver.front_end import FrontEnd
from mpmht_jax.receiver.receiver import Lineup
from mpmht_jax.receiver.slot_front_end import is_placed, pilots_of


def with_factorised_filters(link: Link, lineup: Lineup) -> Lineup:
    """`lineup`, in which each Wiener filter with fixed statistics holds its eigenvectors."""
    if not (is_wide() and isinstance(link, SlotLink) and _is_fixed(link)):
        return lineup

    @functools.cache
    def ahead(first: int) -> Any:
        wiener = FrontEnd.of(link, lineup.receivers[first]).estimator
        if type(wiener) is not Wiener or _holds_tracers(wiener):
            return lineup.receivers[first].estimator
        with jax.ensure_compile_time_eval():
            return jax.device_get(_factorised(wiener, link))

    pairs = zip(lineup.receivers, lineup.front_ends, strict=True)
    return changed(lineup, receivers=tuple(changed(x, estimator=ahead(i)) for x, i in pairs))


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
