"""A plain link's frame on its way: the mapper, fading, interference and noise."""

import jax
import jax.numpy as jnp

from mpmht_jax.link.distortion import stream_evm, with_sources
from mpmht_jax.link.fading import channel_gains, draw_channel, side_by_side
from mpmht_jax.link.impairments import add_interference
from mpmht_jax.link.keys import Draw
from mpmht_jax.link.link import Link, layout
from mpmht_jax.link.observation import Observation, PlainGenie
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.draws import complex_normal, fold_in
from mpmht_jax.signals.superposition import superpose


def propagate(link: Link, key: jax.Array, bits: jax.Array, noise: jax.Array) -> Observation:
    """What arrives of one frame of `bits[vectors, total bits]`."""
    keys = {part: fold_in(key, part) for part in list(Draw)[: Draw.SNR]}
    draws, held = layout(link)
    powers = jnp.asarray(link.powers, noise.dtype)
    h = side_by_side(draw_channel, link, keys[Draw.CHANNEL], draws)

    def powered(h: jax.Array) -> jax.Array:
        return scaled(h, jnp.sqrt(powers)) if len(link.users) > 1 else h

    thermal = complex_normal(keys[Draw.NOISE], (draws, held, link.rx))
    y, h = superpose(link.stream_bits, bits, powered(h), thermal, jnp.sqrt(noise)), h[:, None]
    if (evm := stream_evm(link)) is not None:
        y = with_sources(evm, fold_in(key, Draw.EVM), y, powered(h))
    estimate, error = h, jnp.zeros((1, 1), noise.dtype)
    if link.csi:
        gains = side_by_side(channel_gains, link, keys[Draw.CHANNEL], draws)
        gains = (gains if link.measured is None else gains * link.measured[None])[:, None, None]
        estimate, error = link.csi.estimate(keys[Draw.CSI], h, noise, powers, gains)
    y, *others = add_interference(link.interference, keys[Draw.INTERFERENCE], y, noise)
    return Observation(y, noise, PlainGenie(powered(h), powered(estimate), error, *others))
