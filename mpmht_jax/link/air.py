"""A plain link's frame on its way: the mapper, fading, interference and noise."""

import functools

import jax
import jax.numpy as jnp

from mpmht_jax.link.fading import channel_gains, draw_channel
from mpmht_jax.link.impairments import add_interference
from mpmht_jax.link.keys import Draw
from mpmht_jax.link.link import Link, layout
from mpmht_jax.link.observation import Observation, PlainGenie
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.draws import complex_normal, fold_in
from mpmht_jax.signals.superposition import superpose


@functools.singledispatch
def propagate(link: Link, key: jax.Array, bits: jax.Array, noise: jax.Array) -> Observation:
    """What arrives of one frame of `bits[vectors, total bits]`. A slot registers its own way."""
    keys = {part: fold_in(key, part) for part in list(Draw)[: Draw.SNR]}
    draws, held = layout(link)
    shape = (draws, link.rx, link.streams)
    powers = jnp.asarray(link.powers, noise.dtype)
    h = draw_channel(link, keys[Draw.CHANNEL], shape, powers).astype(jnp.result_type(complex))

    def powered(h: jax.Array) -> jax.Array:
        return scaled(h, jnp.sqrt(powers)) if len(link.users) > 1 else h

    thermal = complex_normal(keys[Draw.NOISE], (draws, held, link.rx))
    y, h = superpose(link.stream_bits, bits, powered(h), thermal, jnp.sqrt(noise)), h[:, None]
    estimate, error = h, jnp.zeros((1, 1), noise.dtype)
    if link.csi:
        gains = channel_gains(link, keys[Draw.CHANNEL], shape, powers)[:, None, None]
        estimate, error = link.csi.estimate(keys[Draw.CSI], h, noise, powers, gains)
    y, *others = add_interference(link.interference, keys[Draw.INTERFERENCE], y, noise)
    return Observation(y, noise, PlainGenie(powered(h), powered(estimate), error, *others))
