"""The pilots of each port, with its sequence and its signs taken off, in windows of subcarriers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.link.slot.allocation import Allocation
from mpmht_jax.receiver.estimators.pilots import Pilots
from mpmht_jax.signals.broadcasting import scaled


class Ports(NamedTuple):
    """How the streams' pilots lie.

    Attributes:
        offsets: Each stream's first subcarrier, `[Nt]`.
        in_time, in_frequency: Its signs `[Nt, DMRS symbols]` and `[Nt, pilots]`.
        partners: Whether two streams differ in their signs over frequency alone, `[Nt, Nt]`.
            Each then sees the other half the range of delays away.
        crossing: Whether they differ in their signs over time alone.
        siblings: Whether they are of one user.
    """

    offsets: np.ndarray
    in_time: np.ndarray
    in_frequency: np.ndarray
    partners: np.ndarray
    crossing: np.ndarray
    siblings: np.ndarray

    @classmethod
    def of(cls, pilots: Pilots) -> "Ports":
        """Those of `pilots`."""
        numbers = np.array(pilots.slot.stream_ports(len(pilots.powers)))
        covers = map(np.array, zip(*map(pilots.slot.cover, numbers), strict=True))
        differences = np.bitwise_xor.outer(numbers, numbers)
        siblings = np.equal.outer(pilots.owners, pilots.owners)
        return cls(*covers, differences == 1, differences == 4, siblings)  # type: ignore[call-arg]


def despread(pilots: Pilots, ports: Ports) -> jax.Array:
    """Each port's channel, with its partner's and noise: `[Nt, DMRS positions, pilots, Nr]`."""
    slot = pilots.slot
    inverse = jnp.asarray(1 / slot.sequence()[None, ..., None], pilots.y.dtype)
    seen = jnp.stack([pilots.y[:, offset::2] for offset in ports.offsets]) * inverse
    seen = scaled(seen, (ports.in_time[:, :, None] * ports.in_frequency[:, None])[..., None])
    return seen.reshape(len(seen), -1, slot.dmrs_length, *seen.shape[2:]).mean(2)


def window_starts(slot: Allocation, prbs: int, step: int) -> np.ndarray:
    """The first resource blocks of windows of `prbs` that cover the slot, at most `step` apart."""
    spare = slot.prbs - prbs
    return np.linspace(0, spare, 1 - (-spare // step)).round().astype(int)


def windowed(seen: jax.Array, starts: np.ndarray, prbs: int) -> jax.Array:
    """`[Nt, positions, 6 · prbs, windows · Nr]` from what `despread` returned."""
    return jnp.concatenate([seen[:, :, 6 * x : 6 * (x + prbs)] for x in starts], axis=-1)
