"""The numbers in a pytree that training may change, by name."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from ldpc.runtime.arrays import is_array
from mpmht_jax.parts.own import Bound


def read_weights(tree: Any) -> dict[str, Any]:
    """The real numbers in `tree` under dotted names, such as `users.0.power_db`.

    Of a Flax module only the parameters count, and those that it shares count once.
    """
    return {name: _value(node) for name, node in _named(tree)[0] if name}


def write_weights(tree: Any, weights: Mapping[str, Any]) -> Any:
    """A copy of `tree` in which `weights` replace the numbers of the same names."""

    def written(name: str | None, node: Any) -> Any:
        if name is None or name not in weights:
            return node
        return node.replace(weights[name]) if isinstance(node, nnx.Variable) else weights[name]

    named, structure = _named(tree)
    # NNX ties weights by identity, so each name gets one new variable.
    new = {name: written(name, node) for name, node in named}
    return jax.tree.unflatten(structure, [new[name] if name else node for name, node in named])


def _named(tree: Any) -> tuple[list[tuple[str | None, Any]], Any]:
    """Each leaf or NNX variable, with its name if it can be trained."""
    nodes, structure = jax.tree.flatten_with_path(tree, lambda x: isinstance(x, nnx.Variable))
    linen = jax.tree.flatten_with_path(tree, lambda x: isinstance(x, Bound))[0]
    variables = [
        f"{_name(path)}.variables.".lstrip(".") for path, x in linen if isinstance(x, Bound)
    ]
    first: dict[int, str] = {}
    named: list[tuple[str | None, Any]] = []
    for path, node in nodes:
        name, value = _name(path), _value(node)
        real = type(value) is float or (is_array(value) and jnp.issubdtype(value.dtype, np.inexact))
        state = any(name.startswith(v) and not name.startswith(f"{v}params.") for v in variables)
        if isinstance(node, nnx.Variable):
            name, state = first.setdefault(id(node), name), not isinstance(node, nnx.Param)
        named.append((name if real and not state else None, node))
    return named, structure


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _value(node: Any) -> Any:
    return jax.tree.leaves(node)[0] if isinstance(node, nnx.Variable) else node
