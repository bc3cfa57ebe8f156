"""Calling a link's channel, ours or the user's, and checking what it returns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from mpmht_jax.channels.base import Shape
from mpmht_jax.channels.protocols import HasPathLoss
from mpmht_jax.link.link import Link
from mpmht_jax.parts.abilities import offers
from mpmht_jax.parts.own import parameters, ready


def draw_channel(link: Link, key: jax.Array, shape: Shape, powers: jax.Array) -> jax.Array:
    """The matrices `[draws, Nr, Nt]` of one frame."""
    h = ask(link, ready(link.channel), key, shape, powers)
    if h.shape != shape:
        raise ValueError(
            f"channel returned shape {h.shape}; it must return (draws, Nr, Nt), {shape}"
        )
    return h


def channel_gains(link: Link, key: jax.Array, shape: Shape, powers: jax.Array) -> jax.Array:
    """The mean power `[draws or 1, Nt]` of each of those matrices' columns."""
    if not offers(link.channel, HasPathLoss):
        return jnp.ones((1, link.streams), powers.dtype)
    gains = ask(link, ready(link.channel).gains, key, shape, powers)
    if gains.shape not in ((1, link.streams), (shape[0], link.streams)):
        raise ValueError(
            f"the channel's gains has shape {gains.shape}; it must return (draws or 1, Nt), "
            f"{(shape[0], link.streams)}"
        )
    return gains


def ask(
    link: Link, function: Callable[..., Any], key: jax.Array, shape: Any, powers: jax.Array
) -> jax.Array:
    """Call a channel's `function`, with the powers if it takes them."""
    told = len(link.users) > 1 and "stream_powers" in parameters(function)
    return jnp.asarray(function(key, shape, **({"stream_powers": powers} if told else {})))
