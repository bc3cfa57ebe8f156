"""The delays or the Doppler shifts behind `RayTraced`, laid over the axes of their gains."""

import hashlib
import os

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.channels.recordings.library import Library
from mpmht_jax.channels.recordings.opening import LabelledArray, checked_array, open_array
from mpmht_jax.channels.recordings.stack import Stack, with_axes

_FILE_ENDINGS = (".npy", ".npz", ".mat", ".h5", ".hdf5")
# The limits catch nanoseconds and microseconds, which would pass for another channel.
_RANGES = {"delays": (0, 1e-3, "seconds"), "dopplers": (-1e5, 1e5, "hertz")}


def open_values(name: str, given: object, source: object) -> LabelledArray:
    """`given` is a variable of the file `source`, a file of its own, or an array."""
    if isinstance(given, os.PathLike) or str(given).lower().endswith(_FILE_ENDINGS):
        found = open_array(given)  # type: ignore[arg-type]
    elif not isinstance(given, str):
        array = given if isinstance(given, np.memmap) else np.array(given)
        found = checked_array(array, f"the array of {name}")
    elif isinstance(source, str | os.PathLike):
        found = open_array(source, given)
    else:
        raise ValueError(f"{name}={given!r} names a variable, but there is no file; pass an array")
    if found.array.dtype.kind == "c":
        raise ValueError(f"{found.label} is complex; give real {name}")
    return found


def laid_over(
    values: LabelledArray, own_axes: str | None, shape: tuple[int, ...], axes: str
) -> LabelledArray:
    """A view of `values` with the `axes` of gains of this `shape`, which have no `c`.

    It has length 1 along the antennas or the time steps, if it is the same for all of them.
    """
    tried = [own_axes] if own_axes else _usual_axes(axes)
    fits = {x: view for x in tried if (view := _aligned(values, x, shape, axes)) is not None}
    if len({view.shape for view in fits.values()}) != 1:
        fault = f"could have the axes {' or '.join(fits)}" if fits else "does not fit"
        raise ValueError(
            f"{values.label} has shape {values.array.shape} and {fault}, for gains of shape "
            f"{shape} with axes={axes!r}; give a letter of those for each of its axes, as in "
            "delay_axes=np"
        )
    view = next(iter(fits.values()))
    varying = {"n", "u", "p", *(x for x, size in zip(axes, view.shape, strict=True) if size > 1)}
    whole = [size if x in varying else 1 for x, size in zip(axes, shape, strict=True)]
    return LabelledArray(np.broadcast_to(view, whole), values.label)


def _usual_axes(axes: str) -> list[str]:
    """The gains' own, without the time, without the antennas, or without both."""
    centres = axes
    for letter in "rt":
        centres = "".join(centres.rsplit(letter, 1))
    return list(dict.fromkeys(y for x in (axes, centres) for y in (x, x.replace("s", ""))))


def _aligned(
    values: LabelledArray, own_axes: str, shape: tuple[int, ...], axes: str
) -> np.ndarray | None:
    """The k-th axis with a letter goes to the gains' k-th with that letter."""
    array = with_axes(values, len(own_axes))
    fewer = all(own_axes.count(x) <= axes.count(x) for x in own_axes)
    if array.ndim != len(own_axes) or "p" not in own_axes or not fewer:
        return None
    free = {x: [place for place, letter in enumerate(axes) if letter == x] for x in axes}
    places = [free[letter].pop(0) for letter in own_axes]
    missing = tuple(place for place in range(len(axes)) if place not in places)
    view = np.expand_dims(array.transpose(np.argsort(places)), missing)
    sizes = zip(view.shape, shape, axes, strict=True)
    return view if all(a == b or (a == 1 and x != "p") for a, b, x in sizes) else None


class PathTable:
    """A value for each path of `gains`. `stack` has length 1 where antennas or steps share them.

    Attributes:
        change_per_step: The energy of the gains' change between time steps over their energy, for
            each column `[samples, Nt]`.
    """

    def __init__(self, name: str, stack: Stack, gains: Stack) -> None:
        self._name, self._stack, self._gains = name, stack, gains
        (low, high, unit), paths = _RANGES[name], gains.lengths["p"]
        digest, self._samples = hashlib.sha256(str(paths).encode()), len(gains) // gains.per_sample
        change, energy = np.zeros((2, self._samples, gains.item[1]))
        for index, now in gains.blocks():
            sample, step, path = np.unravel_index(index, self._shape(gains))
            own = self._own_numbers(index)
            values, live = np.broadcast_arrays(stack.take(own).real, now != 0)
            if (wrong := live & ~((values >= low) & (values <= high))).any():
                row = np.argwhere(wrong)[0, 0]
                raise ValueError(
                    f"{stack.label} holds {values[wrong][0]:g} for path {path[row]} of sample "
                    f"{sample[row]}, whose gain is not 0; give {name} from {low:g} to {high:g}, "
                    f"in {unit}"
                )
            digest.update((np.where(live, values, 0) + 0.0).data)
            if gains.lengths["s"] > 1:
                moved = now - gains.take(index - paths * (step > 0))
                np.add.at(change, sample, (abs(moved) ** 2).sum(1))
                np.add.at(energy, sample, (abs(now) ** 2).sum(1) * (step > 0)[:, None])
        self.digest = digest.hexdigest()
        self.change_per_step = change / np.where(energy > 0, energy, np.inf)

    def gain_numbers(self, samples: jax.Array, steps: jax.Array) -> jax.Array:
        """The numbers `[steps, K, paths]` of the gains of `samples[K]`."""
        return self._numbers(self._gains, samples, steps)

    def values(self, library: Library, samples: jax.Array, steps: jax.Array) -> jax.Array:
        """`[steps or 1, K, paths, Nr or 1, antennas or 1]`."""
        stack = self._stack
        steps = steps if stack.lengths["s"] > 1 else jnp.zeros(1, jnp.int32)
        index = self._numbers(stack, samples, steps)
        return library.rows(self._name, self._fetch, len(stack), stack.item, float, index)

    def beside(self, gain_numbers: np.ndarray) -> np.ndarray:
        """The values `[..., Nr or 1, antennas or 1]` of the paths with `gain_numbers[...]`."""
        return self._fetch(self._own_numbers(gain_numbers))

    def _own_numbers(self, gain_numbers: np.ndarray) -> np.ndarray:
        place = np.unravel_index(gain_numbers, self._shape(self._gains))
        return np.ravel_multi_index(place, self._shape(self._stack), mode="clip")

    def _fetch(self, index: np.ndarray) -> np.ndarray:
        low, high, _ = _RANGES[self._name]
        # Padding only needs to be finite.
        values = np.nan_to_num(self._stack.take(index.ravel()).real).clip(low, high)
        return values.reshape(*index.shape, *self._stack.item)

    def _numbers(self, stack: Stack, samples: jax.Array, steps: jax.Array) -> jax.Array:
        _, count, paths = self._shape(stack)
        rows = (samples[None] * count + steps[:, None]) * paths
        return rows[..., None] + jnp.arange(paths, dtype=jnp.int32)[None, None]

    def _shape(self, stack: Stack) -> tuple[int, int, int]:
        return self._samples, stack.lengths["s"], stack.lengths["p"]
