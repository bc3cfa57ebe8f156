"""What a link asks of a channel, what more one may offer, and the base of our models.

Each of these calls may also take `stream_powers=`. A channel whose columns differ in power then
scales itself, so that the SNR keeps its meaning.
"""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import jax

from mpmht_jax.channels.grid import Grid, Spread
from mpmht_jax.core.own_parts import adopt, unbind
from mpmht_jax.core.part import Part, in_range, offers, void_unless
from mpmht_jax.core.tracing import traced

Shape = tuple[int, int, int]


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


class ChannelModel(Part, ABC):
    """Checks and compiles a draw, which is NaN if a traced option is out of range."""

    def __call__(self, key: jax.Array, shape: Shape) -> jax.Array:
        """Draw `h[draws, Nr, Nt]`."""
        return self._drawn(key, shape)

    @abstractmethod
    def draw(self, key: jax.Array, shape: Shape) -> jax.Array:
        """The body of the call."""

    def check(self, antennas: int, streams: int) -> None:
        """Raise a ValueError if this model has no matrices of this size."""

    def _drawn(self, key: jax.Array, shape: Shape, *more: jax.Array) -> jax.Array:
        self.check(*shape[1:])
        return _draw(self, key, tuple(map(int, shape)), *more)


@traced
def _draw(model: ChannelModel, key: jax.Array, shape: Shape, *more: jax.Array) -> jax.Array:
    h = model.draw(key, shape, *more)
    return void_unless(in_range(model), h) if jax.tree.leaves(model) else h
