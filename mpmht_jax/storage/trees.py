"""Pytrees of arrays as JSON values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import serialization


def tree_to_json(tree: Any) -> Any:
    """Weights or an optimiser's state as nested dictionaries and lists.

    A complex array gets a first axis for its real and imaginary part.
    """

    def listed(leaf: Any) -> Any:
        array = np.asarray(leaf)
        return (np.stack([array.real, array.imag]) if np.iscomplexobj(array) else array).tolist()

    return jax.tree.map(listed, serialization.to_state_dict(tree))


def tree_from_json(template: Any, stored: Any) -> Any:
    """Invert `tree_to_json`, checking `stored` against the shapes of `template`."""

    def restore(path: Any, wanted: Any, found: Any) -> jax.Array:
        array = np.asarray(found, jnp.result_type(wanted))
        if np.iscomplexobj(array) and array.shape[:1] == (2,):
            array = array[0] + 1j * array[1]
        if array.shape != jnp.shape(wanted) or not np.isfinite(array).all():
            raise ValueError(
                f"{jax.tree_util.keystr(path)} should hold finite numbers of shape "
                f"{jnp.shape(wanted)}, not {found!s:.60}"
            )
        return jnp.asarray(array)

    return jax.tree.map_with_path(
        restore, template, serialization.from_state_dict(template, stored)
    )
