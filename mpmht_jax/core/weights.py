"""The numbers in a pytree that training may change, by name."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.arrays import is_array
from mpmht_jax.core.flax_modules import is_nnx
from mpmht_jax.core.own_parts import Bound

_PASSING = ("RngState", "Cache", "Intermediate")


def read_weights(tree: Any) -> dict[str, Any]:
    """The real numbers in `tree` under dotted names, such as `users.0.power_db`.

    Of a Flax module only the parameters count, and those that it shares count once.
    """
    return {x.name: _value(x.node) for x in _entries(tree)[0] if x.kind == "weight"}


def read_state(tree: Any) -> dict[str, Any]:
    """Likewise what its Flax modules keep from call to call, such as running statistics."""
    return {x.name: _value(x.node) for x in _entries(tree)[0] if x.kind == "state"}


def write_weights(tree: Any, weights: Mapping[str, Any]) -> Any:
    """A copy of `tree` in which `weights` replace the weights and the state of the same names."""

    def written(name: str, node: Any, _: Any) -> Any:
        if name not in weights:
            return node
        return node.replace(weights[name]) if is_nnx(node, "Variable") else weights[name]

    entries, structure = _entries(tree)
    # NNX ties weights by identity, so each name gets one new variable.
    new = {x.name: written(*x) for x in entries if x.kind}
    return jax.tree.unflatten(structure, [new[x.name] if x.kind else x.node for x in entries])


class _Entry(NamedTuple):
    """A leaf or an NNX variable. Its kind is "weight", "state" or None."""

    name: str
    node: Any
    kind: str | None


def _entries(tree: Any) -> tuple[list[_Entry], Any]:
    nodes, structure = jax.tree.flatten_with_path(tree, lambda x: is_nnx(x, "Variable"))
    linen = jax.tree.flatten_with_path(tree, lambda x: isinstance(x, Bound))[0]
    variables = [f"{dotted(p)}.variables.".lstrip(".") for p, x in linen if isinstance(x, Bound)]
    first: dict[int, str] = {}
    entries = []
    for path, node in nodes:
        name, value = dotted(path), _value(node)
        real = type(value) is float or (is_array(value) and jnp.issubdtype(value.dtype, np.inexact))
        state = any(name.startswith(v) and not name.startswith(f"{v}params.") for v in variables)
        if is_nnx(node, "Variable"):
            name, state = first.setdefault(id(node), name), not is_nnx(node, "Param")
        kept = is_array(value) and not is_nnx(node, *_PASSING)
        kind = "state" if state and kept else "weight" if real and not state else None
        entries.append(_Entry(name, node, kind if name else None))
    return entries, structure


def dotted(path: Any) -> str:
    """The name of a path into a pytree."""
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _value(node: Any) -> Any:
    return jax.tree.leaves(node)[0] if is_nnx(node, "Variable") else node
