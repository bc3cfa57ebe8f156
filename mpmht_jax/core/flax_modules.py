"""The adapter for users' Flax modules.

Flax is slow to import, and nothing can be one of its modules until the user has imported it.
"""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax


def is_linen(value: Any) -> bool:
    """Whether `value` is a linen module."""
    linen = sys.modules.get("flax.linen")
    return linen is not None and isinstance(value, linen.Module)


def is_nnx(value: Any, *kinds: str) -> bool:
    """Whether `value` is of one of the NNX classes with these names."""
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(value, tuple(getattr(nnx, kind) for kind in kinds))


def nnx_modules(tree: Any) -> list[Any]:
    """The outermost NNX modules in `tree`."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: is_nnx(node, "Module"))
    return [node for node in nodes if is_nnx(node, "Module")]


def copy_in_mode(tree: Any, training: bool) -> Any:
    """A copy of `tree`, whose NNX modules are all in one mode."""
    tree = jax.tree.map(lambda leaf: leaf, tree)
    for module in nnx_modules(tree):
        (module.train if training else module.eval)()
    return tree


def linen_mode(training: bool) -> AbstractContextManager[None]:
    """Sets the mode of linen's layers, since a linen module has no common switch for it."""
    import flax.linen as nn

    flags = {nn.BatchNorm: "use_running_average", nn.Dropout: "deterministic"}

    def call(method: Callable[..., Any], arguments: Any, keywords: Any, context: Any) -> Any:
        flag = next((x for kind, x in flags.items() if isinstance(context.module, kind)), "")
        if flag and context.method_name == "__call__":
            object.__setattr__(context.module, flag, not training)
            arguments, keywords = arguments[:1], keywords | {flag: None}
        return method(*arguments, **keywords)

    return nn.intercept_methods(call)
