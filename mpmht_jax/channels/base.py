"""The base of the channel models: a subclass writes `draw`, and inherits the rest."""

from abc import ABC, abstractmethod

import jax

from mpmht_jax.parts.part import Part, in_range, void_unless
from mpmht_jax.parts.tracing import traced

Shape = tuple[int, int, int]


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
