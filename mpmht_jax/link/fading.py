"""Calling a link's channel, ours or the user's, and checking what it returns."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.channels.base import HasPathLoss
from mpmht_jax.channels.grid import Grid
from mpmht_jax.core.own_draws import keyed
from mpmht_jax.core.own_parts import as_child, from_child, own_parts, parameters, ready
from mpmht_jax.core.part import changed, offers
from mpmht_jax.link.link import Link
from mpmht_jax.link.sharing import Coupling, coupling, joined_share, shares
from mpmht_jax.signals.alike import joined_columns, places, sorted_by_kind, taken
from mpmht_jax.signals.draws import fold_in


def side_by_side(
    function: Callable[..., jax.Array], link: Link, key: jax.Array, *more: Any
) -> jax.Array:
    """`function(link, key, *more)[..., Nt]`, for each share of the users by itself."""
    numbers, links = zip(*shares(link), strict=True)
    if len(links) == 1:
        return function(links[0], key, *more)

    def kind(alone: Link) -> Any:
        leaves, structure = jax.tree.flatten(as_child(alone.channel))
        # The user's own code may branch on its numbers, so they are not mapped.
        shapes = object() if own_parts(alone.channel) else list(map(jnp.shape, leaves))
        return shapes, alone.streams, len(alone.users), structure

    def columns(number: int, key: jax.Array, channel: Any) -> jax.Array:
        return function(changed(links[number], channel=from_child(channel)), key, *more)

    kinds = sorted_by_kind(list(map(kind, links)), operator.eq)
    channels = [as_child(alone.channel) for alone in links]
    found = joined_columns(columns, kinds, [fold_in(key, x[0]) for x in numbers], channels)
    order = places([len(user.stream_bits) for user in link.users], [i for x in numbers for i in x])
    return taken(found, np.argsort(order))


def beside_users(
    link: Link, key: jax.Array, others: Link, their_key: jax.Array
) -> tuple[Any, jax.Array]:
    """The interferers' link and key. On a user's recording, they go on with its draw."""
    if (share := joined_share(link, others.channel)) is None:
        return others, their_key
    key = key if len(share.numbers) == len(link.users) else fold_in(key, share.numbers[0])
    return changed(others, channel=share.link.channel.after(share.link.streams)), key


def draw_channel(link: Link, key: jax.Array, draws: int) -> jax.Array:
    """The matrices `[draws, Nr, Nt]` of one frame."""
    if len(link.users) > 1 and coupling(link.channel) is Coupling.TRANSMITTER:
        apart = tuple(changed(user, channel=link.channel) for user in link.users)
        return side_by_side(draw_channel, changed(link, users=apart), key, draws)
    shape = (draws, link.rx, link.streams)
    h = ask(link, ready(keyed(link.channel, key)), key, shape)
    if h.shape != shape:
        raise ValueError(
            f"channel returned shape {h.shape}; it must return (draws, Nr, Nt), {shape}"
        )
    return h.astype(jnp.result_type(complex))


def channel_gains(link: Link, key: jax.Array, draws: int, grid: Grid | None = None) -> jax.Array:
    """The mean power `[draws or 1, Nt]` of the columns of those matrices, or of a slot's `grid`."""
    if not offers(link.channel, HasPathLoss):
        return jnp.ones((1, link.streams), float)
    function = ready(keyed(link.channel, key)).gains
    if "grid" in parameters(function):
        function = functools.partial(function, grid=grid)
    gains = ask(link, function, key, (draws, link.rx, link.streams))
    if gains.shape not in ((1, link.streams), (draws, link.streams)):
        raise ValueError(
            f"the channel's gains has shape {gains.shape}; it must return (draws or 1, Nt), "
            f"{(draws, link.streams)}"
        )
    return gains.astype(float)


def ask(link: Link, function: Callable[..., Any], key: jax.Array, shape: Any) -> jax.Array:
    """Call a channel's `function`, with the powers if it takes them."""
    told = len(link.users) > 1 and "stream_powers" in parameters(function)
    powers = {"stream_powers": jnp.asarray(link.powers, float)} if told else {}
    return jnp.asarray(function(key, shape, **powers))
