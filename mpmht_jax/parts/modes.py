"""The training and evaluation modes of Flax modules."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import flax.linen as nn
import jax
from flax import nnx

_LINEN_FLAGS = {nn.BatchNorm: "use_running_average", nn.Dropout: "deterministic"}


def nnx_modules(tree: Any) -> list[nnx.Module]:
    """The outermost NNX modules in `tree`."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, nnx.Module))
    return [node for node in nodes if isinstance(node, nnx.Module)]


def copy_in_mode(tree: Any, training: bool) -> Any:
    """A copy of `tree`, whose NNX modules are all in one mode."""
    tree = jax.tree.map(lambda leaf: leaf, tree)
    for module in nnx_modules(tree):
        (module.train if training else module.eval)()
    return tree


def linen_mode(training: bool) -> AbstractContextManager[None]:
    """Sets the mode of linen's layers, since a linen module has no common switch for it."""

    def call(method: Callable[..., Any], arguments: Any, keywords: Any, context: Any) -> Any:
        flag = next((x for kind, x in _LINEN_FLAGS.items() if isinstance(context.module, kind)), "")
        if flag and context.method_name == "__call__":
            object.__setattr__(context.module, flag, not training)
            arguments, keywords = arguments[:1], keywords | {flag: None}
        return method(*arguments, **keywords)

    return nn.intercept_methods(call)
