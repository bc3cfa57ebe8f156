"""What a link asks of a channel, ours or the user's, and what more one may offer.

Each of these calls may also take `stream_powers=`. A channel whose columns differ in power then
scales itself, so that the SNR keeps its meaning.
"""

from typing import Any, Protocol

import jax

from mpmht_jax.channels.base import Shape
from mpmht_jax.channels.grid import Grid, Spread
from mpmht_jax.parts.abilities import offers
from mpmht_jax.parts.own import adopt, unbind


class Channel(Protocol):
    """Draws `h[draws, Nr, Nt]`, whose entries have mean power 1."""

    def __call__(self, key: jax.Array, shape: Shape, /) -> jax.Array: ...


class HasPathLoss(Protocol):
    """Gives each column's mean power `[draws or 1, Nt]` in the draw with the same arguments."""

    def gains(self, key: jax.Array, shape: Shape, /) -> jax.Array: ...


class HasMeanPower(Protocol):
    """Its entries have this mean power, in place of 1."""

    @property
    def mean_power(self) -> float: ...


class HasResponse(Protocol):
    """Varies over a slot, as `h[symbols, subcarriers, Nr, Nt]`. It need not be callable."""

    def response(self, key: jax.Array, grid: Grid, /) -> jax.Array: ...


class HasSpread(Protocol):
    """States the delay profile and Doppler shift of its response, if it knows them."""

    def spread(self) -> Spread | None: ...


class HasPlaces(Protocol):
    """Its spread depends on where a frame's transmitters are, and where they are heading."""

    @property
    def has_direct_shift(self) -> bool: ...

    def places(self, key: jax.Array, layers: tuple[int, ...], /) -> jax.Array:
        """Two numbers for each column of the response with that key, `[2, Nt]`."""

    def spread_at(self, place: jax.Array, /) -> Spread:
        """That of the transmitter with `place[2]`."""


def checked_channel(channel: Any) -> Any:
    """Require a channel, and return it in the form in which it is kept."""
    if offers(channel, HasResponse) and not isinstance(channel, type):
        return unbind(channel)
    return adopt("channel", channel, "mj.Rayleigh()")
