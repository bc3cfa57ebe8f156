"""A plain link's frame on its way: the mapper, distortion, fading, interference and noise."""

import jax
import jax.numpy as jnp

from mpmht_jax.link.fading import channel_gains, draw_channel, side_by_side
from mpmht_jax.link.impairments import add_interference
from mpmht_jax.link.keys import Draw
from mpmht_jax.link.link import Link, layout
from mpmht_jax.link.observation import Observation, PlainGenie
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.draws import complex_normal, fold_in
from mpmht_jax.signals.modulation import modulate


def superpose(
    sizes: tuple[int, ...], bits: jax.Array, h: jax.Array, thermal: jax.Array, sigma: jax.Array
) -> jax.Array:
    """`y = h x + sigma thermal` for one frame, `[draws, held, Nr]`.

    Args:
        sizes: The bits per symbol of each stream.
        bits: `[vectors, total bits]`, which start over if the last draw is held beyond them.
        h: `[draws, Nr, Nt]`, with the streams' amplitudes.
        thermal: `[draws, held, Nr]`.
        sigma: The amplitude of the noise.
    """
    draws, held, _ = thermal.shape
    x = modulate(bits, sizes).astype(h.dtype)
    x = jnp.concatenate([x, x[: draws * held - len(x)]]).reshape(draws, held, 1, len(sizes))
    return (h[:, None] * x).sum(-1) + scaled(thermal, sigma)


def stream_evm(link: Link) -> jax.Array | None:
    """The EVM `[Nt]` of each stream, or None if all transmitters are ideal."""
    values = [user.evm for user in link.users for _ in user.stream_bits]
    if all(x is None for x in values):
        return None
    return jnp.array([0.0 if x is None else x for x in values], float)


def with_sources(amplitudes: jax.Array, key: jax.Array, y: jax.Array, h: jax.Array) -> jax.Array:
    """`y[..., Nr]` with white Gaussian sources of `amplitudes[Nt]` behind `h[..., Nr, Nt]`."""
    sources = complex_normal(key, (*y.shape[:-1], 1, len(amplitudes)))
    return y + (h * scaled(sources, amplitudes)).sum(-1)


def distortion(link: Link, h: jax.Array) -> jax.Array | float:
    """The mean power `[...]` of the transmitters' errors at an antenna."""
    if (evm := stream_evm(link)) is None:
        return 0.0
    return scaled(h.real**2 + h.imag**2, evm**2).sum(-1).mean(-1)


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
