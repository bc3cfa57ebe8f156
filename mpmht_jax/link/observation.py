"""What reaches the receive antennas, on a plain link or in a slot."""

from typing import NamedTuple

import jax


class PlainGenie(NamedTuple):
    """What a simulation can tell the receiver of a link that sends no pilots.

    Attributes:
        h: The channel `[..., draws, 1, Nr, Nt]`, with the streams' amplitudes.
        estimate: What the link's `csi` makes of it.
        error: The variance `[..., draws or 1, 1]` that the estimate's error adds to the noise.
        interferers: Their channels `[..., draws, Nr, interferers]`, if there are any.
        snapshots: Samples `[..., draws, Nr, samples]` of interference and noise, if any are taken.
    """

    h: jax.Array
    estimate: jax.Array
    error: jax.Array
    interferers: jax.Array | None = None
    snapshots: jax.Array | None = None


class SlotGenie(NamedTuple):
    """What a simulation can tell the receiver of a slot.

    Attributes:
        h: The channel `[..., symbols, subcarriers, Nr, Nt]`, with the streams' amplitudes.
        gains: The mean power `[..., Nt]` of each column, if the channel has a path loss.
        interferers: Their channels `[..., symbols, subcarriers, Nr, interferers]`, if any.
        interference: Their mean power `[...]` at an antenna.
        places: The transmitters' `[..., 2, antennas]`, if the channel's spread depends on them.
    """

    h: jax.Array
    gains: jax.Array | None = None
    interferers: jax.Array | None = None
    interference: jax.Array | None = None
    places: jax.Array | None = None


class Observation(NamedTuple):
    """Frames at the receive antennas.

    Attributes:
        y: The samples: `[..., symbols, subcarriers, Nr]` on a slot, with its pilots, and
            `[..., draws, held, Nr]` on a plain link.
        noise: The variance `[...]` of the thermal noise, on a slot with what leaks between its
            symbols and subcarriers.
        genie: What no real receiver knows, such as the true channel `genie.h`. A captured slot has
            None.
    """

    y: jax.Array
    noise: jax.Array
    genie: PlainGenie | SlotGenie | None
