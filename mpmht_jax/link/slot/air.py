"""A slot on its way: fading over time and frequency, noise, pilots and the channel's estimate."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.runtime.internals import is_traced
from mpmht_jax.channels.grid import STILL, SYMBOLS_PER_SLOT, Grid
from mpmht_jax.channels.protocols import HasResponse, HasSpread
from mpmht_jax.link.fading import ask, channel_gains, draw_channel
from mpmht_jax.link.precision import SINGLE_LIMIT_DB, resolution_db
from mpmht_jax.link.slot.pilots import BOOST, Pilots
from mpmht_jax.link.slot.slot_link import SlotLink
from mpmht_jax.link.slot.wiener import Wiener, least_noise
from mpmht_jax.link.transmission import Draw, propagate
from mpmht_jax.parts.abilities import offers
from mpmht_jax.parts.own import ready
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.draws import complex_normal, fold_in
from mpmht_jax.signals.superposition import superpose


@propagate.register(SlotLink)
def propagate_slot(
    link: SlotLink, key: jax.Array, bits: jax.Array, noise: jax.Array, attempt: ArrayLike = 0
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The receiver's `y`, `h` and noise for transmission number `attempt` of one frame."""
    slot, sigma = link.slot, jnp.sqrt(noise)
    powers = jnp.asarray(link.powers, noise.dtype)
    h, gains, spread = _fading(link, fold_in(key, Draw.CHANNEL), powers, attempt)
    h = scaled(h, jnp.sqrt(powers)) if len(link.users) > 1 else h

    def thermal(draw: Draw, shape: tuple[int, ...]) -> jax.Array:
        return complex_normal(fold_in(fold_in(key, draw), attempt), shape)

    known = jax.lax.collapse(_rows(h, slot.data_symbols), 0, 2)
    y = superpose(
        link.stream_bits, bits, known, thermal(Draw.NOISE, (len(known), 1, link.rx)), sigma
    )
    if link.estimator is None:
        return y, known[:, None], noise.reshape(1, 1)
    sent = np.moveaxis(slot.dmrs(link.streams)[:, slot.dmrs_symbols], 0, -1)[:, :, None]
    heard = (_rows(h, slot.dmrs_symbols) * jnp.asarray(sent, h.dtype)).sum(-1)
    heard += scaled(thermal(Draw.CSI, heard.shape), sigma)
    estimate, variance = _estimated(link, Pilots(heard, noise, powers * gains, slot, spread))
    return y, estimate.reshape(known[:, None].shape), noise + variance.sum(-1).reshape(-1, 1)


@resolution_db.register(SlotLink)
def _resolution_db(link: SlotLink) -> float:
    if not isinstance(link.estimator, Wiener):
        return SINGLE_LIMIT_DB
    # The strongest CDM group has the least noise beside its power. Traced powers may be anything.
    offsets = [link.slot.cover(port)[0] for port in link.slot.stream_ports(link.streams)]
    powers = link.powers
    share = 1 if is_traced(powers) else np.bincount(offsets, powers).max() / link.streams
    floor = least_noise(link.estimator, link.slot) * np.finfo(np.float32).eps * share
    return -10 * math.log10(BOOST * floor)


def _fading(link: SlotLink, key: jax.Array, powers: jax.Array, attempt: ArrayLike) -> Any:
    """`h[symbols, subcarriers, Nr, Nt]`, the mean power `[Nt]` of its columns, and its spread."""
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
        spread = channel.spread() if offers(channel, HasSpread) else None
    else:
        key, spread = fold_in(key, attempt), STILL
        h = jnp.broadcast_to(draw_channel(link, key, one, powers), shape)
    return h.astype(jnp.result_type(complex)), channel_gains(link, key, one, powers)[0], spread


def _estimated(link: SlotLink, pilots: Pilots) -> tuple[jax.Array, jax.Array]:
    found = ready(link.estimator)(pilots)
    grid = (len(link.slot.data_symbols), link.slot.subcarriers)
    wanted = [(*grid, link.rx, link.streams), (*grid, link.streams)]
    if (shapes := [jnp.shape(x) for x in jax.tree.leaves(found)]) != wanted:
        raise ValueError(
            f"estimator returned the shapes {shapes}; return h and its variance, {wanted}"
        )
    return found[0].astype(pilots.y.dtype), found[1].astype(pilots.noise.dtype)


def _rows(h: jax.Array, symbols: tuple[int, ...]) -> jax.Array:
    runs = np.split(symbols, np.flatnonzero(np.diff(symbols) > 1) + 1)
    return jnp.concatenate([h[run[0] : run[-1] + 1] for run in runs])
