"""A slot on its way: precoding, pilots, fading over time and frequency, interference and noise."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mpmht_jax.channels.base import HasPathLoss, HasPlaces, HasResponse, HasSpread
from mpmht_jax.channels.grid import (
    STILL,
    SYMBOLS_PER_SLOT,
    Grid,
    HasLeakage,
    Spread,
    spread_leakage,
)
from mpmht_jax.channels.kronecker import Kronecker
from mpmht_jax.core.own_draws import keyed
from mpmht_jax.core.own_parts import ready
from mpmht_jax.core.part import changed, offers
from mpmht_jax.link.air import stream_evm, superpose, with_sources
from mpmht_jax.link.fading import ask, beside_users, channel_gains, draw_channel, side_by_side
from mpmht_jax.link.keys import Draw
from mpmht_jax.link.link import Link, by_channel
from mpmht_jax.link.observation import Observation, SlotGenie
from mpmht_jax.link.slot.allocation import as_grid, data_of, rows
from mpmht_jax.link.slot.precoding import draw_precoders
from mpmht_jax.link.slot.slot_link import SlotLink, antenna_link, interfering_link
from mpmht_jax.signals.broadcasting import amplitude, scaled
from mpmht_jax.signals.draws import complex_normal, fold_in, split_key

_NEGLIGIBLE = 0.01  # of the noise, which so much leakage would raise by 0.04 dB


class _Fading(NamedTuple):
    """`h[symbols, subcarriers, Nr, Nt]`, each column's mean power, and the share that it leaks."""

    h: jax.Array
    gains: jax.Array
    leakage: jax.Array


def propagate_slot(
    link: SlotLink, key: jax.Array, bits: jax.Array, noise: jax.Array, attempt: ArrayLike = 0
) -> Observation:
    """What arrives of transmission number `attempt` of one frame, in thermal `noise`."""
    slot, other = link.slot, link.interference

    def drawn(draw: Draw) -> jax.Array:
        return fold_in(fold_in(key, draw), attempt)

    senders = antenna_link(link), fold_in(key, Draw.CHANNEL)
    own = _fading(*senders, attempt)
    own = own if link.measured is None else own._replace(gains=own.gains * link.measured)
    powers = jnp.asarray(link.powers, float)
    leaked = (powers * _of_streams(link, own.gains * own.leakage)).sum()
    if other:
        path_key, symbol_key = split_key(fold_in(key, Draw.INTERFERENCE))
        theirs = _fading(*beside_users(*senders, interfering_link(link), path_key), attempt)
        each = 10 ** (other.inr_db / 10) / other.streams
        leaked += noise * each * (theirs.gains * theirs.leakage).sum()
    leaks = (leaked > _NEGLIGIBLE * noise).astype(noise.dtype)
    white = noise + leaks * leaked

    h = scaled(own.h, amplitude(1 - leaks * own.leakage))
    h = _precoded(link, drawn(Draw.PRECODER), h) if slot.downlink else h
    h = scaled(h, jnp.sqrt(powers)) if len(link.users) > 1 else h
    thermal, sigma = complex_normal(drawn(Draw.NOISE), (slot.vectors, 1, link.rx)), jnp.sqrt(white)
    data = superpose(link.stream_bits, bits, data_of(slot, h), thermal, sigma)[:, 0]
    sent = np.moveaxis(slot.dmrs(link.streams)[:, slot.dmrs_symbols], 0, -1)[:, :, None]
    pilots = (rows(h, slot.dmrs_symbols) * jnp.asarray(sent, h.dtype)).sum(-1)
    pilots += scaled(complex_normal(drawn(Draw.CSI), pilots.shape), sigma)
    places = draw_places(link, fold_in(key, Draw.CHANNEL))
    y, genie = as_grid(slot, data, pilots), SlotGenie(h, places=places)
    if (evm := stream_evm(link)) is not None:
        y = with_sources(evm, drawn(Draw.EVM), y, h)
    if other:
        kept = 1 - leaks * theirs.leakage
        paths = scaled(theirs.h, jnp.sqrt(noise) * each**0.5 * amplitude(kept))
        y = with_sources(jnp.ones(other.streams), fold_in(symbol_key, attempt), y, paths)
        power = noise * each * (theirs.gains * kept).sum()
        genie = genie._replace(interferers=paths, interference=power)
    if link.measured is not None or any(offers(x.channel, HasPathLoss) for x in by_channel(link)):
        genie = genie._replace(gains=_of_streams(link, own.gains))
    return Observation(y, white, genie)


def stated_spread(channel: Any) -> Spread | None:
    """The delay profile and Doppler shift that `channel` states, if any."""
    if not offers(channel, HasResponse):
        return STILL
    return channel.spread() if offers(channel, HasSpread) else None


def _precoded(link: SlotLink, key: jax.Array, h: jax.Array) -> jax.Array:
    """The channel of the layers, from that of the base station's antennas."""
    layers = [len(user.stream_bits) for user in link.users]
    precoders = draw_precoders(key, link.slot, link.transmit_antennas, layers)
    terms = [h[..., i, None] * precoders[None, :, None, i] for i in range(link.transmit_antennas)]
    return sum(terms[1:], terms[0])


def _of_streams(link: SlotLink, powers: jax.Array) -> jax.Array:
    """`[Nt]` from the antennas' `powers`. A precoder sends each layer equally from all antennas."""
    return jnp.full(link.streams, powers.mean()) if link.slot.downlink else powers


def _fading(link: Link, key: jax.Array, attempt: ArrayLike) -> _Fading:
    return _Fading(
        *(side_by_side(of, link, key, attempt) for of in (slot_response, _gains, _leakage))
    )


def _grid(link: SlotLink, attempt: ArrayLike) -> Grid:
    slot, layers = link.slot, tuple(len(user.stream_bits) for user in link.users)
    stride = slot.gap * SYMBOLS_PER_SLOT
    symbols = jnp.arange(slot.symbols, dtype=jnp.int32) + stride * attempt
    span = stride * (link.harq - 1) + slot.symbols
    return Grid(symbols, span, slot.subcarriers, 1e3 * slot.scs, link.rx, layers, slot.direction)


def slot_response(link: SlotLink, key: jax.Array, attempt: ArrayLike) -> jax.Array:
    """`h[symbols, subcarriers, Nr, Nt]`."""
    slot, channel = link.slot, ready(keyed(link.channel, key))
    shape = (*slot.shape, link.rx, link.streams)
    if isinstance(channel, Kronecker):
        link = changed(link, channel=changed(channel, direction=slot.direction))
    if not offers(channel, HasResponse):
        return jnp.broadcast_to(draw_channel(link, fold_in(key, attempt), 1), shape)
    h = ask(link, channel.response, key, _grid(link, attempt))
    if h.shape != shape:
        raise ValueError(
            f"the channel's response has shape {h.shape}; it must return (symbols, "
            f"subcarriers, Nr, Nt), {shape}"
        )
    return h.astype(jnp.result_type(complex))


def _gains(link: SlotLink, key: jax.Array, attempt: ArrayLike) -> jax.Array:
    """The mean power `[Nt]` of that response's columns."""
    key = key if offers(link.channel, HasResponse) else fold_in(key, attempt)
    return channel_gains(link, key, 1, _grid(link, attempt))[0]


def _leakage(link: SlotLink, key: jax.Array, attempt: ArrayLike) -> jax.Array:
    """The share `[Nt]` of that power which falls into other symbols and subcarriers."""
    channel, grid = ready(link.channel), _grid(link, attempt)
    if offers(channel, HasLeakage):
        share = channel.leakage(key, grid)
    elif offers(channel, HasPlaces):
        placed = jax.vmap(lambda place: spread_leakage(channel.spread_at(place), grid.spacing), 1)
        share = placed(channel.places(key, grid.layers))
    else:
        share = spread_leakage(stated_spread(channel) or STILL, grid.spacing)
    return jnp.full(link.streams, jnp.minimum(share, 1), float)


def draw_places(link: SlotLink, key: jax.Array) -> jax.Array | None:
    """Those `[2, transmit antennas]` of the fading with `key`, if any channel has them."""

    def places(alone: SlotLink, key: jax.Array) -> jax.Array:
        if not offers(alone.channel, HasPlaces):
            return jnp.zeros((2, alone.streams), float)
        return alone.channel.places(key, tuple(len(user.stream_bits) for user in alone.users))

    needed = any(offers(alone.channel, HasPlaces) for alone in by_channel(link))
    return side_by_side(places, antenna_link(link), key) if needed else None
