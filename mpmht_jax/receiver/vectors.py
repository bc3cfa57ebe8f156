"""What a front end hands to a detector."""

from typing import NamedTuple

import jax

from mpmht_jax.link.observation import Observation


class Vectors(NamedTuple):
    """The arguments of a detector, with the shapes that `Frame` gives."""

    y: jax.Array
    h: jax.Array
    noise: jax.Array


View = Vectors | Observation
"""What one receiver's detector is called with."""
