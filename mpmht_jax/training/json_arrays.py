"""Arrays as JSON values."""

import base64
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.arrays import on_host

_MOST_LISTED = 2**14


def to_json(value: Any) -> Any:
    """Nested lists, with a first axis for the parts of complex values; if large, `packed`."""
    array = np.asarray(value)
    if array.size > _MOST_LISTED:
        return packed(array)
    return (np.stack([array.real, array.imag]) if np.iscomplexobj(array) else array).tolist()


def packed(value: Any) -> dict[str, Any]:
    """An array bit for bit, as its type, its shape and its bytes: also a key or a narrow float."""
    array = on_host(value)
    text = base64.b64encode(array.tobytes()).decode()
    return {"dtype": array.dtype.name, "shape": list(array.shape), "base64": text}


def from_json(entry: Any) -> np.ndarray:
    """Invert `packed`, or `to_json` up to what `fitted` does."""
    if not isinstance(entry, dict):
        return np.array(entry, float)
    data = base64.b64decode(entry["base64"], validate=True)
    return np.frombuffer(data, jnp.dtype(entry["dtype"])).reshape(list(map(int, entry["shape"])))


def fitted(name: str, wanted: Any, array: Any) -> jax.Array:
    """`array`, which must be finite, with the type and the shape of `wanted`."""
    if jnp.iscomplexobj(wanted) and np.shape(array) == (2, *jnp.shape(wanted)):
        array = array[0] + 1j * array[1]
    if np.shape(array) != jnp.shape(wanted) or not np.isfinite(array).all():
        raise ValueError(
            f"{name} should hold finite numbers of shape {jnp.shape(wanted)}, not {array!s:.60}"
        )
    return jnp.asarray(array, jnp.result_type(wanted))


def unpacked_like(template: Any, stored: list[Any]) -> Any:
    """The pytree `template`, with the `packed` leaves that are `stored`."""

    def restore(wanted: Any, entry: Any) -> jax.Array:
        array = from_json(entry)
        if jnp.issubdtype(getattr(wanted, "dtype", float), jax.dtypes.prng_key):
            return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(wanted))
        return jnp.asarray(array, jnp.result_type(wanted))

    leaves, structure = jax.tree.flatten(template)
    return jax.tree.unflatten(structure, [restore(*x) for x in zip(leaves, stored, strict=True)])
