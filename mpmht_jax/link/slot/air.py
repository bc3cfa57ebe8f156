"""A slot on its way: precoding, pilots, fading over time and frequency, interference and noise."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mpmht_jax.channels.grid import STILL, SYMBOLS_PER_SLOT, Grid, Spread
from mpmht_jax.channels.protocols import HasPathLoss, HasResponse, HasSpread
from mpmht_jax.estimators.pilots import Spreads
from mpmht_jax.grid.mapping import as_grid, data_of, rows
from mpmht_jax.link.air import propagate
from mpmht_jax.link.distortion import stream_evm, with_sources
from mpmht_jax.link.fading import ask, channel_gains, draw_channel, side_by_side
from mpmht_jax.link.keys import Draw
from mpmht_jax.link.link import by_channel
from mpmht_jax.link.observation import Observation, SlotGenie
from mpmht_jax.link.slot.precoding import draw_precoders
from mpmht_jax.link.slot.slot_link import SlotLink, antenna_link, interfering_link
from mpmht_jax.parts.abilities import offers
from mpmht_jax.parts.own import ready
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.draws import complex_normal, fold_in, split_key
from mpmht_jax.signals.superposition import superpose


@propagate.register(SlotLink)
def propagate_slot(
    link: SlotLink, key: jax.Array, bits: jax.Array, noise: jax.Array, attempt: ArrayLike = 0
) -> Observation:
    """What arrives of transmission number `attempt` of one frame."""
    slot, sigma = link.slot, jnp.sqrt(noise)
    fading = fold_in(key, Draw.CHANNEL)
    h = side_by_side(_response, antenna_link(link), fading, attempt)
    if slot.downlink:
        layers = [len(user.stream_bits) for user in link.users]
        own = fold_in(fold_in(key, Draw.PRECODER), attempt)
        precoders = draw_precoders(own, slot, link.transmit_antennas, layers)
        terms = [
            h[..., i, None] * precoders[None, :, None, i] for i in range(link.transmit_antennas)
        ]
        h = sum(terms[1:], terms[0])
    h = scaled(h, jnp.sqrt(jnp.asarray(link.powers, float))) if len(link.users) > 1 else h

    def thermal(draw: Draw, shape: tuple[int, ...]) -> jax.Array:
        return complex_normal(fold_in(fold_in(key, draw), attempt), shape)

    white = thermal(Draw.NOISE, (slot.vectors, 1, link.rx))
    data = superpose(link.stream_bits, bits, data_of(slot, h), white, sigma)[:, 0]
    sent = np.moveaxis(slot.dmrs(link.streams)[:, slot.dmrs_symbols], 0, -1)[:, :, None]
    pilots = (rows(h, slot.dmrs_symbols) * jnp.asarray(sent, h.dtype)).sum(-1)
    pilots += scaled(thermal(Draw.CSI, pilots.shape), sigma)
    y, gains, interferers = as_grid(slot, data, pilots), None, None
    if (evm := stream_evm(link)) is not None:
        y = with_sources(evm, fold_in(fold_in(key, Draw.EVM), attempt), y, h)
    if other := link.interference:
        path_key, symbol_key = split_key(fold_in(key, Draw.INTERFERENCE))
        interferers = _response(interfering_link(link), path_key, attempt)
        interferers = scaled(
            interferers, sigma * (10 ** (other.inr_db / 10) / other.streams) ** 0.5
        )
        y = with_sources(jnp.ones(other.streams), fold_in(symbol_key, attempt), y, interferers)
    if any(offers(alone.channel, HasPathLoss) for alone in by_channel(link)):
        gains = side_by_side(_gains, antenna_link(link), fading, attempt)
        # A precoder sends each layer equally from all antennas.
        gains = jnp.full(link.streams, gains.mean()) if slot.downlink else gains
    return Observation(y, noise, SlotGenie(h, gains, interferers))


def stated_spread(link: SlotLink) -> Spreads:
    """The delay profile and Doppler shift that its channel states, or that each user's does."""

    def of(channel: Any) -> Spread | None:
        if not offers(channel, HasResponse):
            return STILL
        return channel.spread() if offers(channel, HasSpread) else None

    found = [of(ready(alone.channel)) for alone in by_channel(link)]
    return None if any(x is None for x in found) else found[0] if len(found) == 1 else found  # type: ignore[return-value]


def _response(link: SlotLink, key: jax.Array, attempt: ArrayLike) -> jax.Array:
    """`h[symbols, subcarriers, Nr, Nt]`."""
    slot, channel = link.slot, ready(link.channel)
    shape = (*slot.shape, link.rx, link.streams)
    if not offers(channel, HasResponse):
        return jnp.broadcast_to(draw_channel(link, fold_in(key, attempt), 1), shape)
    stride, layers = slot.gap * SYMBOLS_PER_SLOT, tuple(len(u.stream_bits) for u in link.users)
    symbols = jnp.arange(slot.symbols, dtype=jnp.int32) + stride * attempt
    span = stride * (link.harq - 1) + slot.symbols
    grid = Grid(symbols, span, slot.subcarriers, 1e3 * slot.scs, link.rx, layers, slot.direction)
    h = ask(link, channel.response, key, grid)
    if h.shape != shape:
        raise ValueError(
            f"the channel's response has shape {h.shape}; it must return (symbols, "
            f"subcarriers, Nr, Nt), {shape}"
        )
    return h.astype(jnp.result_type(complex))


def _gains(link: SlotLink, key: jax.Array, attempt: ArrayLike) -> jax.Array:
    """The mean power `[Nt]` of that response's columns."""
    key = key if offers(link.channel, HasResponse) else fold_in(key, attempt)
    return channel_gains(link, key, 1)[0]
