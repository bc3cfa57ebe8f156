"""The delays or the Doppler shifts behind `RayTraced`: checked against the gains, and digested."""

import hashlib

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.channels.library import Library
from mpmht_jax.recordings.stack import Stack

# The limits catch nanoseconds and microseconds, which would pass for another channel.
_RANGES = {"delays": (0, 1e-3, "seconds"), "dopplers": (-1e5, 1e5, "hertz")}
_BLOCK_ENTRIES = 1 << 18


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
        size = max(_BLOCK_ENTRIES // (gains.item[0] * gains.item[1]), 1)
        for start in range(0, len(gains), size):
            index = np.arange(start, min(start + size, len(gains)))
            sample, step, path = np.unravel_index(index, self._shape(gains))
            own, now = self._own_numbers(index), gains.take(index)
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
