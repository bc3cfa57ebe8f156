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
        earliest: The least value `[samples, users]` among the paths of each of the `users` whose
            antennas lie side by side in an item; infinity if one has none.
        change_per_step: The energy of the gains' change between time steps, over their energy.
    """

    def __init__(self, name: str, stack: Stack, gains: Stack, users: int) -> None:
        self._name, self._stack, self._gains = name, stack, gains
        (low, high, unit), paths = _RANGES[name], gains.lengths["p"]
        digest, change, energy = hashlib.sha256(str(paths).encode()), 0.0, 0.0
        self.earliest = np.full((len(gains) // gains.per_sample, users), np.inf)
        size = max(_BLOCK_ENTRIES // (gains.item[0] * gains.item[1]), 1)
        for start in range(0, len(gains), size):
            index = np.arange(start, min(start + size, len(gains)))
            sample, step, path = np.unravel_index(index, self._shape(gains))
            own = np.ravel_multi_index((sample, step, path), self._shape(stack), mode="clip")
            now = gains.take(index)
            values, live = np.broadcast_arrays(stack.take(own).real, now != 0)
            if (wrong := live & ~((values >= low) & (values <= high))).any():
                row = np.argwhere(wrong)[0, 0]
                raise ValueError(
                    f"{stack.label} holds {values[wrong][0]:g} for path {path[row]} of sample "
                    f"{sample[row]}, whose gain is not 0; give {name} from {low:g} to {high:g}, "
                    f"in {unit}"
                )
            digest.update((np.where(live, values, 0) + 0.0).data)
            least = np.where(live, values, np.inf).min(1).reshape(len(index), users, -1).min(2)
            np.minimum.at(self.earliest, sample, least)
            if gains.lengths["s"] > 1:
                change += (abs(now - gains.take(index - paths * (step > 0))) ** 2).sum()
                energy += (abs(now[step > 0]) ** 2).sum()
        self.digest, self.change_per_step = digest.hexdigest(), change / (energy or 1)

    def gain_numbers(self, samples: jax.Array, steps: jax.Array) -> jax.Array:
        """The numbers `[steps, K, paths]` of the gains of `samples[K]`."""
        return self._numbers(self._gains, samples, steps)

    def values(
        self, library: Library, samples: jax.Array, steps: jax.Array, align: bool = False
    ) -> jax.Array:
        """`[steps or 1, K, paths, Nr or 1, antennas or 1]`, with `align` less the `earliest`."""
        stack, (low, high, _) = self._stack, _RANGES[self._name]

        def fetch(index: np.ndarray) -> np.ndarray:
            values = stack.take(rows := index.ravel()).real
            if align:
                first = self.earliest[rows // stack.per_sample]
                values = values - first.repeat(stack.item[1] // first.shape[1], 1)[:, None]
            # Padding only needs to be finite.
            return np.nan_to_num(values).clip(low, high).reshape(*index.shape, *stack.item)

        steps = steps if stack.lengths["s"] > 1 else jnp.zeros(1, jnp.int32)
        index = self._numbers(stack, samples, steps)
        return library.rows(self._name, fetch, len(stack), stack.item, float, index)

    def _numbers(self, stack: Stack, samples: jax.Array, steps: jax.Array) -> jax.Array:
        _, count, paths = self._shape(stack)
        rows = (samples[None] * count + steps[:, None]) * paths
        return rows[..., None] + jnp.arange(paths, dtype=jnp.int32)[None, None]

    def _shape(self, stack: Stack) -> tuple[int, int, int]:
        return len(self.earliest), stack.lengths["s"], stack.lengths["p"]
