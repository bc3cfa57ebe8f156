"""The user's own channels, from a file or an array."""

import hashlib
import os
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.recordings.opening import checked_array, open_array
from mpmht_jax.recordings.stack import Stack
from mpmht_jax.signals.draws import integers

# Up to this many entries become a constant of the compiled link; more are fetched by the host.
_RESIDENT_ENTRIES = 1 << 20
_NORMALIZATIONS = {
    "mean": "one factor for all, so that the samples keep their differences in path loss",
    "each": "a factor per sample",
    "stream": "a factor per sample and stream, as with ideal power control",
    "none": "the gains as they are, so that the SNR is that of a channel of power 1",
}


@dataclass(frozen=True, eq=False, repr=False)
class Recorded:
    """Draws at random, with replacement, from recorded matrices.

    Every entry is read once, when the channel is built. A large file is then read again as the
    link draws from it, and must not change meanwhile.

    Attributes:
        source: The path of a .npy, .npz, .mat or HDF5 file, or an array.
        variable: The array to read, if the file holds several.
        axes: Required. A letter per axis: `r` receive, `t` transmit, `n` samples, `c` real and
            imaginary part, `f` subcarriers. With `f`, a frame takes adjacent subcarriers of one
            sample, and starts over if it needs more than there are.
        normalize: Required. How entries get mean power 1: `mean`, `each`, `stream` or `none`.
    """

    source: Any
    variable: str | None = None
    axes: str | None = None
    normalize: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.source, str | os.PathLike):
            stored = open_array(self.source, self.variable)
        elif self.variable is not None:
            raise ValueError(f"variable={self.variable!r} needs a file; drop it for an array")
        else:
            # A copy keeps the fingerprint true, but would defeat a memory map.
            array = self.source if isinstance(self.source, np.memmap) else np.array(self.source)
            stored = checked_array(array, "the channel array")
        stack = Stack(stored, self.axes, "axes", "nf", "rt")
        if isinstance(self.normalize, str):
            object.__setattr__(self, "normalize", self.normalize.lower())
        if self.normalize not in _NORMALIZATIONS:
            choices = "; ".join(f"{name} ({effect})" for name, effect in _NORMALIZATIONS.items())
            raise ValueError(f"normalize={self.normalize!r} for {stack.label}; choose {choices}")
        if len(stack) >= 2**31:
            raise ValueError(f"{stack.label} holds {len(stack)} matrices; use fewer than 2**31")
        object.__setattr__(self, "_library", _Library(stack, self.normalize, "f" in str(self.axes)))

    @property
    def fingerprint(self) -> str:
        """A digest of the matrices and their normalisation, whatever the path, format or layout."""
        return self.__dict__["_library"].fingerprint

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recorded) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        label = self.__dict__["_library"].stack.label
        return f"Recorded({label!r}, axes={self.axes!r}, normalize={self.normalize!r})"

    def __call__(self, key: jax.Array, shape: tuple[int, int, int]) -> jax.Array:
        """Draw `h[draws, Nr, Nt]`."""
        library: _Library = self.__dict__["_library"]
        stack, draws = library.stack, shape[0]
        if tuple(shape[1:]) != stack.item:
            raise ValueError(
                f"with axes={self.axes!r}, {stack.label} has {stack.item[0]} receive antennas and "
                f"{stack.item[1]} streams, but the link has {shape[1]} and {shape[2]}; change the "
                "link or the axes"
            )
        samples, band = stack.lengths["n"], stack.lengths["f"]
        if library.adjacent:
            limits = samples, max(band - draws, 0) + 1
            sample, start = integers(key, 2, limits)
            index = sample * band + (start + jnp.arange(draws, dtype=jnp.int32)) % band
        else:
            index = integers(key, draws, samples)

        dtype = jnp.result_type(complex)
        if len(stack) * shape[1] * shape[2] <= _RESIDENT_ENTRIES:
            return jnp.asarray(library.fetch(np.arange(len(stack))), dtype)[index]
        return jax.pure_callback(
            lambda index: library.fetch(np.asarray(index)).astype(dtype),
            jax.ShapeDtypeStruct(shape, dtype),
            index,
            vmap_method="expand_dims",
        )


class _Library:
    """The matrices of a `Stack`, checked, digested and normalised."""

    def __init__(self, stack: Stack, normalize: str, adjacent: bool) -> None:
        self.stack, self.adjacent = stack, adjacent
        samples, band = stack.lengths["n"], stack.lengths["f"]
        digest = hashlib.sha256(repr((samples, band, stack.item, normalize, adjacent)).encode())
        rows = samples if normalize in ("each", "stream") else 1
        power = np.zeros((rows, 1, stack.item[1] if normalize == "stream" else 1))
        for index, h in stack.blocks():
            digest.update((h + 0).astype("<c16").data)  # Adding zero turns -0 into 0.
            energy = (h.real**2 + h.imag**2).mean(
                1 if normalize == "stream" else (1, 2), keepdims=True
            )
            np.add.at(power, index // band % rows, energy * (rows / len(stack)))
        usable = (power > 0) & np.isfinite(power)
        if not usable.all():
            sample, _, stream = np.argwhere(~usable)[0]
            part = {"each": f"sample {sample}", "stream": f"stream {stream} of sample {sample}"}
            raise ValueError(
                f"{part.get(normalize, 'all')} of {stack.label} has power "
                f"{power[sample, 0, stream]:g}; remove the samples without a path, or keep them "
                "as outages with normalize=mean"
            )
        self.gain = np.ones_like(power) if normalize == "none" else power**-0.5
        self.fingerprint = digest.hexdigest()

    def fetch(self, index: np.ndarray) -> np.ndarray:
        """The normalised matrices `[*index.shape, Nr, Nt]`."""
        h = self.stack.take(index.ravel()).reshape(*index.shape, *self.stack.item)
        return h * self.gain[index // self.stack.lengths["f"] % len(self.gain)]
