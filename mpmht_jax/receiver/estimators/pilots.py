"""What a channel estimator is given, and what it returns for each bundle of resource blocks.

Neighbouring bundles have other precoders but the same statistics, as antennas do. So they become
the antennas of one narrow slot.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.channels.grid import Spread, symbol_seconds
from mpmht_jax.link.slot.allocation import Allocation

Spreads = Spread | list[Spread] | None
"""One for all users, one for each, or None if not all channels state theirs."""


class Pilots(NamedTuple):
    """The pilots of one slot. `slot.dmrs(streams)` is what was sent.

    Attributes:
        y: What arrived, `[DMRS symbols, subcarriers, Nr]`.
        noise: The variance of its noise.
        powers: The mean power `[Nt]` of each column of `h`, with its user's power and path loss.
        slot: The slot.
        spread: The delay profile and Doppler shift that the channel states; a list if users have
            channels of their own, and None if any states none.
        layers: The streams of each user; by default all are one user's.
        grid: The whole slot as it arrived, `[symbols, subcarriers, Nr]`, if it is at hand.
        stream_bits: The bits per symbol of each stream's data on it.
    """

    y: jax.Array
    noise: jax.Array
    powers: jax.Array
    slot: Allocation
    spread: Spreads
    layers: tuple[int, ...] | None = None
    grid: jax.Array | None = None
    stream_bits: tuple[int, ...] = ()

    @property
    def owners(self) -> np.ndarray:
        """The number `[Nt]` of each stream's user."""
        layers = self.layers or (len(self.powers),)
        return np.repeat(np.arange(len(layers)), layers)


class Estimator(Protocol):
    """Maps pilots to `h[data symbols, subcarriers, Nr, Nt]` and the variance of an entry's error.

    That is `[data symbols, subcarriers, Nt]`. One that measures the noise returns its variance as
    a third value, which then stands for noise, interference and distortion together.
    """

    def __call__(self, pilots: Pilots, /) -> tuple[jax.Array, ...]: ...


class Comb(NamedTuple):
    """The ports that share every other subcarrier from `offset` on: a CDM group.

    Attributes:
        seen: The sum of their channels times their signs, in noise: `[DMRS symbols, pilots, Nr]`.
        noise: The variance of that noise.
        powers: `[ports]`.
        in_time, in_frequency: The signs `[ports, DMRS symbols]` and `[ports, pilots]`.
        spreads: Each stated spread with the ports that have it.
    """

    offset: int
    seen: jax.Array
    noise: jax.Array
    powers: jax.Array
    in_time: np.ndarray
    in_frequency: np.ndarray
    spreads: list[tuple[Any, slice]]


def combs(pilots: Pilots) -> list[Comb]:
    """The one or two that are in use."""
    offsets, in_time, in_frequency = _covers(pilots)
    inverse = jnp.asarray(1 / pilots.slot.sequence()[..., None], pilots.y.dtype)
    found = []
    for offset in np.unique(offsets).tolist():
        own = np.flatnonzero(offsets == offset).astype(np.int32)
        seen = (
            pilots.y[:, offset::2] * inverse,
            pilots.noise / pilots.slot.pilot_energy,
            pilots.powers[own],
        )
        found.append(Comb(offset, *seen, in_time[own], in_frequency[own], _spreads(pilots, own)))
    return found


def _spreads(pilots: Pilots, streams: np.ndarray) -> list[tuple[Any, slice]]:
    if not isinstance(pilots.spread, list):
        return [(pilots.spread, slice(None))]
    users, firsts = (x.tolist() for x in np.unique(pilots.owners[streams], return_index=True))
    ports = map(slice, firsts, [*firsts[1:], None])
    return [(pilots.spread[user], own) for user, own in zip(users, ports, strict=True)]


def _covers(pilots: Pilots) -> list[np.ndarray]:
    covers = map(pilots.slot.cover, pilots.slot.stream_ports(len(pilots.powers)))
    return list(map(np.array, zip(*covers, strict=True)))


def by_comb(
    estimate: Callable[[Comb], tuple[jax.Array, jax.Array]], pilots: Pilots
) -> tuple[jax.Array, jax.Array]:
    """An estimator's result, from a function that gives it for the ports of one comb."""
    found, offsets = map(estimate, combs(pilots)), _covers(pilots)[0]
    h, variance = (jnp.concatenate(x, axis=-1) for x in zip(*found, strict=True))
    order = np.argsort(np.argsort(offsets, stable=True)).astype(np.int32)
    return (h, variance) if (np.diff(order) > 0).all() else (h[..., order], variance[..., order])


def seconds_apart(slot: Allocation, symbols: tuple[int, ...]) -> np.ndarray:
    """From each DMRS symbol to each of `symbols`, `[symbols, DMRS symbols]`."""
    return np.subtract.outer(symbols, slot.dmrs_symbols) * symbol_seconds(1e3 * slot.scs)


def frequency_correlation(
    slot: Allocation, of_hertz: Callable[[np.ndarray], jax.Array], lags: np.ndarray
) -> jax.Array:
    """`of_hertz` at whole numbers of subcarriers `lags[...]`, each of which is computed once."""
    distinct, place = np.unique(lags, return_inverse=True)
    return of_hertz(1e3 * slot.scs * distinct)[place.reshape(lags.shape).astype(np.int32)]


def folded(pilots: Pilots) -> list[tuple[Pilots, np.ndarray]]:
    """For each width of bundle: their pilots as one slot's, and their subcarriers `[count, width]`.

    The first has the most pilots. Only the bundles at the band's edges can be narrower.
    """
    slot, sizes = pilots.slot, np.bincount(pilots.slot.bundles)
    if len(sizes) == 1:
        return [(pilots, np.arange(slot.subcarriers)[None])]
    starts, found = 12 * (np.cumsum(sizes) - sizes), []
    for size in np.unique(sizes).tolist():
        places = (starts[sizes == size, None] + np.arange(12 * size)).astype(np.int32)
        narrow = dataclasses.replace(slot, prbs=size, bundle="wideband")
        turn = narrow.sequence().repeat(2, 1)[:, None] / slot.sequence().repeat(2, 1)[:, places]
        y = pilots.y[:, places] * jnp.asarray(turn[..., None], pilots.y.dtype)
        found.append(
            (pilots._replace(y=jax.lax.collapse(y.swapaxes(1, 2), 2), slot=narrow), places)
        )
    return sorted(found, key=lambda group: -group[1].size)


def by_bundle(
    estimate: Callable[[Pilots], tuple[jax.Array, ...]], pilots: Pilots
) -> tuple[jax.Array, ...]:
    """What an estimator returns, from `estimate`, which knows nothing of bundles."""
    groups, pieces = folded(pilots), []
    results = [estimate(own) for own, _ in groups]
    for (h, variance, *_), (_, places) in zip(results, groups, strict=True):
        h = h.reshape(*h.shape[:2], len(places), -1, h.shape[-1]).swapaxes(1, 2)
        pieces.append((jax.lax.collapse(h, 1, 3), jnp.tile(variance, (1, len(places), 1))))
    whole = [jnp.concatenate(x, 1) for x in zip(*pieces, strict=True)]
    order = np.argsort(np.concatenate([places.ravel() for _, places in groups])).astype(np.int32)
    return *(whole if len(groups) == 1 else [x[:, order] for x in whole]), *results[0][2:]
