"""Factorising Wiener filters ahead of a program, for an accelerator, which does that badly."""

from typing import Any

import jax
import jax.numpy as jnp

from ldpc.runtime.internals import is_traced
from ldpc.runtime.layout import is_wide
from mpmht_jax.channels.protocols import HasPathLoss
from mpmht_jax.estimators.wiener import Wiener, factorised
from mpmht_jax.link.link import Link, by_channel
from mpmht_jax.link.observation import Observation, SlotGenie
from mpmht_jax.link.slot import SlotLink
from mpmht_jax.parts.abilities import offers
from mpmht_jax.parts.own import own_parts
from mpmht_jax.parts.part import changed
from mpmht_jax.parts.tracing import traced
from mpmht_jax.receiver.placed_spread import is_placed
from mpmht_jax.receiver.receiver import Lineup
from mpmht_jax.receiver.slot_front_end import pilots_of


def with_factorised_filters(link: Link, lineup: Lineup) -> tuple[Link, Lineup]:
    """The same parts, in which each Wiener filter with fixed statistics holds its eigenvectors."""
    if not (is_wide() and isinstance(link, SlotLink) and _is_fixed(link)):
        return link, lineup

    def ahead(part: Any) -> Any:
        if type(part.estimator) is not Wiener or _holds_tracers(part.estimator):
            return part
        with jax.ensure_compile_time_eval():
            return changed(part, estimator=jax.device_get(_factorised(part.estimator, link)))

    return ahead(link), changed(lineup, receivers=tuple(map(ahead, lineup.receivers)))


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
