"""Pytrees of arrays as JSON values."""

import base64
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import serialization

from ldpc.runtime.arrays import on_host

_MOST_LISTED = 2**14


def tree_to_json(tree: Any) -> Any:
    """Weights as nested dictionaries and lists. A large array is `packed`.

    A complex array gets a first axis for its real and imaginary part.
    """

    def listed(leaf: Any) -> Any:
        array = np.asarray(leaf)
        if array.size > _MOST_LISTED:
            return packed(array)
        return (np.stack([array.real, array.imag]) if np.iscomplexobj(array) else array).tolist()

    return jax.tree.map(listed, serialization.to_state_dict(tree))


def tree_from_json(template: Any, stored: Any) -> Any:
    """Invert `tree_to_json`, checking `stored` against the shapes of `template`."""

    def restore(path: Any, wanted: Any, found: Any) -> jax.Array:
        listed = not isinstance(found, dict)
        array = np.asarray(found if listed else unpacked(found), jnp.result_type(wanted))
        if listed and np.iscomplexobj(array) and array.shape[:1] == (2,):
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


def state_to_json(tree: Any) -> list[Any]:
    """The leaves of any pytree, bit for bit: also keys, infinities and narrow floats."""
    return list(map(packed, jax.tree.leaves(tree)))


def state_from_json(template: Any, stored: list[Any]) -> Any:
    """Invert `state_to_json`."""

    def restore(wanted: Any, entry: Any) -> jax.Array:
        array = jnp.asarray(unpacked(entry))
        if jnp.issubdtype(getattr(wanted, "dtype", float), jax.dtypes.prng_key):
            return jax.random.wrap_key_data(array, impl=jax.random.key_impl(wanted))
        return array

    leaves, structure = jax.tree.flatten(template)
    return jax.tree.unflatten(structure, [restore(*x) for x in zip(leaves, stored, strict=True)])


def packed(value: Any) -> dict[str, Any]:
    """An array as its type, its shape and its bytes."""
    array = on_host(value)
    text = base64.b64encode(array.tobytes()).decode()
    return {"dtype": array.dtype.name, "shape": list(array.shape), "base64": text}


def unpacked(entry: dict[str, Any]) -> np.ndarray:
    """Invert `packed`."""
    data = base64.b64decode(entry["base64"], validate=True)
    return np.frombuffer(data, jnp.dtype(entry["dtype"])).reshape(list(map(int, entry["shape"])))
