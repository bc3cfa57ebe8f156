"""A slot on its way: pilots, fading over time and frequency, and noise."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mpmht_jax.channels.grid import STILL, SYMBOLS_PER_SLOT, Grid, Spread
from mpmht_jax.channels.protocols import HasPathLoss, HasResponse, HasSpread
from mpmht_jax.grid.mapping import as_grid, data_of, rows
from mpmht_jax.link.air import propagate
from mpmht_jax.link.fading import ask, channel_gains, draw_channel
from mpmht_jax.link.keys import Draw
from mpmht_jax.link.observation import Observation, SlotGenie
from mpmht_jax.link.slot.slot_link import SlotLink
from mpmht_jax.parts.abilities import offers
from mpmht_jax.parts.own import ready
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.draws import complex_normal, fold_in
from mpmht_jax.signals.superposition import superpose


@propagate.register(SlotLink)
def propagate_slot(
    link: SlotLink, key: jax.Array, bits: jax.Array, noise: jax.Array, attempt: ArrayLike = 0
) -> Observation:
    """What arrives of transmission number `attempt` of one frame."""
    slot, sigma = link.slot, jnp.sqrt(noise)
    powers = jnp.asarray(link.powers, noise.dtype)
    h, gains = _fading(link, fold_in(key, Draw.CHANNEL), powers, attempt)
    h = scaled(h, jnp.sqrt(powers)) if len(link.users) > 1 else h

    def thermal(draw: Draw, shape: tuple[int, ...]) -> jax.Array:
        return complex_normal(fold_in(fold_in(key, draw), attempt), shape)

    white = thermal(Draw.NOISE, (slot.vectors, 1, link.rx))
    data = superpose(link.stream_bits, bits, data_of(slot, h), white, sigma)[:, 0]
    sent = np.moveaxis(slot.dmrs(link.streams)[:, slot.dmrs_symbols], 0, -1)[:, :, None]
    pilots = (rows(h, slot.dmrs_symbols) * jnp.asarray(sent, h.dtype)).sum(-1)
    pilots += scaled(thermal(Draw.CSI, pilots.shape), sigma)
    return Observation(as_grid(slot, data, pilots), noise, SlotGenie(h, gains))


def _fading(link: SlotLink, key: jax.Array, powers: jax.Array, attempt: ArrayLike) -> Any:
    """`h[symbols, subcarriers, Nr, Nt]`, and its columns' mean power if it has a path loss."""
    slot, channel, one = link.slot, ready(link.channel), (1, link.rx, link.streams)
    shape = (slot.symbols, slot.subcarriers, *one[1:])
    if offers(channel, HasResponse):
        stride, layers = slot.gap * SYMBOLS_PER_SLOT, tuple(len(u.stream_bits) for u in link.users)
        symbols = jnp.arange(slot.symbols, dtype=jnp.int32) + stride * attempt
        span = stride * (link.harq - 1) + slot.symbols
        grid = Grid(symbols, span, slot.subcarriers, 1e3 * slot.scs, link.rx, layers)
        h = ask(link, channel.response, key, grid, powers)
        if h.shape != shape:
            raise ValueError(
                f"the channel's response has shape {h.shape}; it must return (symbols, "
                f"subcarriers, Nr, Nt), {shape}"
            )
    else:
        key = fold_in(key, attempt)
        h = jnp.broadcast_to(draw_channel(link, key, one, powers), shape)
    gains = channel_gains(link, key, one, powers)[0] if offers(channel, HasPathLoss) else None
    return h.astype(jnp.result_type(complex)), gains


def stated_spread(link: SlotLink) -> Spread | None:
    """The delay profile and Doppler shift of its channel, unless that states none."""
    channel = ready(link.channel)
    if not offers(channel, HasResponse):
        return STILL
    return channel.spread() if offers(channel, HasSpread) else None
