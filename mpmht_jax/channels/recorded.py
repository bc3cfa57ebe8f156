"""The user's own channels, from a file or an array."""

import os
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mpmht_jax.channels.base import Shape
from mpmht_jax.channels.grid import STILL, Grid, Spread
from mpmht_jax.channels.library import Library
from mpmht_jax.recordings.opening import checked_array, open_array
from mpmht_jax.recordings.stack import Stack
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.draws import integers

_NORMALIZATIONS = {
    "mean": "one factor for all, so that the samples keep their differences in path loss",
    "each": "a factor per sample",
    "stream": "a factor per sample and stream, as with ideal power control",
    "none": "the gains as they are, so that the SNR is that of a channel of power 1",
}


@dataclass(frozen=True, eq=False, repr=False)
class Recorded:
    """Draws at random, with replacement, from recorded matrices.

    Every entry is read once, when the channel is built. What fits the memory budget is then kept
    on the device. A larger file is read again as the link draws from it, and must not change
    meanwhile.

    Attributes:
        source: The path of a .npy, .npz, .mat or HDF5 file, or an array.
        variable: The array to read, if the file holds several.
        axes: Required. A letter per axis: `r` receive, `t` transmit, `n` samples, `c` real and
            imaginary part, `f` subcarriers, `s` OFDM symbols. With `f`, a frame takes adjacent
            subcarriers of one sample; without a slot, it starts over if it needs more than there
            are. A slot takes consecutive symbols, and its retransmissions later ones.
        normalize: Required. How entries get mean power 1: `mean`, `each`, `stream` or `none`.
    """

    source: Any
    variable: str | None = None
    axes: str | None = None
    normalize: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.source, str | os.PathLike):
            source = open_array(self.source, self.variable)
        elif self.variable is not None:
            raise ValueError(f"variable={self.variable!r} needs a file; drop it for an array")
        else:
            # A copy keeps the fingerprint true, but would defeat a memory map.
            array = self.source if isinstance(self.source, np.memmap) else np.array(self.source)
            source = checked_array(array, "the channel array")
        stack = Stack(source, self.axes, "axes", "nsf", "rt")
        if isinstance(self.normalize, str):
            object.__setattr__(self, "normalize", self.normalize.lower())
        if self.normalize not in _NORMALIZATIONS:
            choices = "; ".join(f"{name} ({effect})" for name, effect in _NORMALIZATIONS.items())
            raise ValueError(f"normalize={self.normalize!r} for {stack.label}; choose {choices}")
        if len(stack) >= 2**31:
            raise ValueError(f"{stack.label} holds {len(stack)} matrices; use fewer than 2**31")
        object.__setattr__(
            self, "library", Library(stack, self.normalize, bool({"f", "s"} & set(str(self.axes))))
        )

    @property
    def fingerprint(self) -> str:
        """A digest of the matrices and their normalisation, whatever the path, format or layout."""
        return self._library.fingerprint

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recorded) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        label = self._library.stack.label
        return f"Recorded({label!r}, axes={self.axes!r}, normalize={self.normalize!r})"

    def __call__(
        self, key: jax.Array, shape: Shape, stream_powers: ArrayLike | None = None
    ) -> jax.Array:
        """Draw `h[draws, Nr, Nt]` for streams of `stream_powers[Nt]`, whose mean is 1."""
        return self._matrices(self._index(key, shape), stream_powers)

    def response(
        self, key: jax.Array, grid: Grid, stream_powers: ArrayLike | None = None
    ) -> jax.Array:
        """`h[symbols, subcarriers, Nr, Nt]` of one sample, held along any axis that it lacks."""
        lengths, size = self._library.stack.lengths, (grid.antennas, sum(grid.layers))
        self._check_size(size)
        needs = {"s": grid.span, "f": grid.subcarriers}
        needs = {x: count if x in str(self.axes) else 1 for x, count in needs.items()}
        for axis, what in (("s", "OFDM symbols with its retransmissions"), ("f", "subcarriers")):
            if lengths[axis] < needs[axis]:
                raise ValueError(
                    f"{self._library.stack.label} has {lengths[axis]} along {axis}, but the slot "
                    f"spans {needs[axis]} {what}; record more, or use a smaller slot, gap or harq"
                )
        sample, tone, symbol = integers(
            key, 3, [lengths["n"], *(lengths[x] - needs[x] + 1 for x in "fs")]
        )
        symbols = symbol + (grid.symbols if needs["s"] > 1 else jnp.zeros(1, jnp.int32))
        index = (sample * lengths["s"] + symbols[:, None]) * lengths["f"] + tone
        index += jnp.arange(needs["f"], dtype=jnp.int32)[None]
        h = self._matrices(index.ravel(), stream_powers).reshape(index.shape + size)
        return jnp.broadcast_to(h, (len(grid.symbols), grid.subcarriers, *size))

    def spread(self) -> Spread | None:
        """A recording states none, unless it is held over the whole slot."""
        return None if self._library.adjacent else STILL

    def gains(
        self, key: jax.Array, shape: Shape, stream_powers: ArrayLike | None = None
    ) -> jax.Array:
        """The mean power `[draws or 1, Nt]` of each column over its sample, for the same key."""
        index = self._index(key, shape)[: 1 if self._library.adjacent else None]
        gains = self._library.column_gains(index)
        return gains if stream_powers is None else gains * self._control(index, stream_powers)

    @property
    def mean_power(self) -> float:
        """The mean power of its entries, after normalising."""
        return float(self._library.mean_gains.mean()) if self.normalize == "none" else 1.0

    @property
    def holds_data(self) -> bool:
        """Whether its matrices are too many to be compiled into a program."""
        return self._library.large

    @property
    def _library(self) -> Library:
        return self.__dict__["library"]

    def _matrices(self, index: jax.Array, stream_powers: ArrayLike | None) -> jax.Array:
        h = self._library.matrices(index)
        if stream_powers is None:
            return h
        return scaled(h, jnp.sqrt(self._control(index, stream_powers))[..., None])

    def _control(self, index: jax.Array, stream_powers: ArrayLike) -> jax.Array:
        """The gain `[draws or 1, 1]` that keeps the normalisation at these powers."""
        library = self._library
        if self.normalize in ("none", "stream"):
            return jnp.ones((1, 1))
        each = self.normalize == "each"
        gains = (
            library.column_gains(index) if each else jnp.asarray(library.mean_gains[None], float)
        )
        return 1 / scaled(gains, stream_powers).mean(1, keepdims=True)

    def _check_size(self, size: tuple[int, ...]) -> None:
        stack = self._library.stack
        if tuple(size) != stack.item:
            raise ValueError(
                f"with axes={self.axes!r}, {stack.label} has {stack.item[0]} receive antennas and "
                f"{stack.item[1]} streams, but the link has {size[0]} and {size[1]}; change the "
                "link or the axes"
            )

    def _index(self, key: jax.Array, shape: Shape) -> jax.Array:
        """The number `[draws]` of each matrix. With `s`, they are of one symbol of the sample."""
        self._check_size(shape[1:])
        lengths, draws = self._library.stack.lengths, shape[0]
        samples, symbols, band = (lengths[axis] for axis in "nsf")
        if not self._library.adjacent:
            return integers(key, draws, samples)
        sample, start, symbol = integers(key, 3, (samples, max(band - draws, 0) + 1, symbols))
        first = (sample * symbols + symbol) * band
        return first + (start + jnp.arange(draws, dtype=jnp.int32)) % band
