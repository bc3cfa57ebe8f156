"""What a front end hands to a detector."""

from typing import NamedTuple

import jax


class Vectors(NamedTuple):
    """The arguments of a detector, with the shapes that `Frame` gives."""

    y: jax.Array
    h: jax.Array
    noise: jax.Array
