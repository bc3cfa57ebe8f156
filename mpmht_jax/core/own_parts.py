"""Users' own parts: functions, objects, Flax modules and any other pytree."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import jax

from ldpc.runtime.arrays import is_array
from mpmht_jax.core.flax_modules import copy_in_mode, is_linen, linen_mode


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Opaque:
    """Holds what JAX cannot take apart, as a pytree without leaves. It need not be hashable."""

    value: Any

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and same(self.value, other.value)


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False)
class Bound:
    """A linen module with its variables, as a pytree."""

    module: Any
    variables: Any

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        """Call the module, in evaluation mode."""
        with linen_mode(training=False):
            return self.module.apply(self.variables, *arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("module", "variables"):
            raise AttributeError(name)
        return getattr(self.module.bind(self.variables), name)

    def tree_flatten_with_keys(self) -> tuple[Any, Opaque]:
        return [(jax.tree_util.GetAttrKey("variables"), self.variables)], Opaque(self.module)

    @classmethod
    def tree_unflatten(cls, module: Opaque, children: Any) -> "Bound":
        return cls(module.value, *children)


@dataclass(frozen=True, eq=False)
class Intercepted:
    """Stands in for a user's part, with all its attributes.

    A call of it or of a method becomes `_hook(method, *arguments, **keywords)`, with the name.
    """

    _part: Any
    _hook: Callable[..., Any]

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._hook("__call__", *arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found, method = getattr(self._part, name), functools.partial(self._hook, name)
        return functools.update_wrapper(method, found, (), ()) if callable(found) else found

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.Signature(list(parameters(self._part).values()))


def method_of(part: Any, name: str) -> Any:
    """The method `name`, of which `parameters` can tell the arguments."""
    return part if name == "__call__" else getattr(part, name, None)


def map_own(function: Callable[[Any], Any], tree: Any) -> Any:
    """`tree` with `function(part)` in place of each of the user's parts."""

    def one(node: Any) -> Any:
        return as_child(function(from_child(node))) if is_own(node) else node

    return from_child(jax.tree.map(one, as_child(tree), is_leaf=is_own))


def is_builtin(thing: Any) -> bool:
    """Whether a class is part of this project."""
    return str(thing.__module__).partition(".")[0] in ("mpmht_jax", "ldpc")


def is_own(node: Any) -> bool:
    """Whether a node of a pytree brings the user's code, which may read anything."""
    if isinstance(node, Opaque):
        return not (isinstance(node.value, str) or _is_library(node.value))
    plain = node is None or type(node) in (bool, int, float, complex, str, tuple, list, dict)
    return not (plain or is_array(node) or _is_library(node))


def _is_library(value: Any) -> bool:
    return is_builtin(type(value)) and not isinstance(value, Bound | Intercepted)


def own_parts(tree: Any) -> list[Any]:
    """The user's own parts in `tree`."""
    return [from_child(node) for node in jax.tree.leaves(tree, is_leaf=is_own) if is_own(node)]


def adopt(name: str, value: Any, example: str) -> Any:
    """Require a callable part, and return it in the form in which it is kept."""
    if isinstance(value, type) or not callable(value):
        raise ValueError(f"{name}={value!r} is not allowed; pass an object such as {example}")
    return unbind(value)


def unbind(value: Any) -> Any:
    """Turn a linen module that is bound to its variables into a pytree."""
    bound = is_linen(value) and value.scope is not None
    return Bound(*value.unbind()) if bound else value


def same(first: Any, second: Any) -> bool:
    """Whether two parts are known to be equal now. One that holds arrays equals only itself.

    A user's `==` may be inherited, and blind to the class or to an attribute, so it never suffices.
    """
    try:
        if first is second or hash(first) != hash(second) or not first == second:  # noqa: SIM201
            return first is second
    except TypeError:
        return False
    if inspect.ismethod(first) or not own_parts((first, second)):
        return True
    mine, theirs = _state(first), _state(second)
    alike = type(first) is type(second) and mine.keys() == theirs.keys()
    return alike and all(same(mine[name], theirs[name]) for name in mine)


def _state(value: Any) -> dict[Any, Any]:
    """All the attributes and items of an object, without the bookkeeping of a linen module."""
    if is_linen(value):
        return {f.name: getattr(value, f.name) for f in fields(value) if f.name != "parent"}
    state = object.__getstate__(value)
    attributes, slots = state if isinstance(state, tuple) else (state, None)
    items = dict(enumerate(value)) if isinstance(value, tuple) else {}
    return {**(attributes or {}), **(slots or {}), **items}  # type: ignore[dict-item]


def as_child(value: Any) -> Any:
    """`value` as the child of a pytree."""
    if type(value) is tuple:
        return tuple(map(as_child, value))
    whole = jax.tree_util.all_leaves([value]) and not is_array(value)
    return Opaque(value) if whole else value


def from_child(child: Any) -> Any:
    """Invert `as_child`."""
    if type(child) is tuple:
        return tuple(map(from_child, child))
    return child.value if isinstance(child, Opaque) else child


def ready(part: Any) -> Any:
    """`part`, fit to be called here and now, in evaluation mode.

    A linen module without variables takes its initial ones. Any other pytree is copied, so that
    an NNX module may change its state, which is then dropped.
    """

    def initial(*arguments: Any, **keywords: Any) -> Any:
        with linen_mode(training=False):
            return part.init_with_output(initial_key(0), *arguments, **keywords)[0]

    return initial if is_linen(part) else copy_in_mode(part, training=False)


def initial_key(seed: int) -> jax.Array:
    """The key of initial weights, which no JAX setting changes."""
    words = [seed >> 32 if jax.config.values["jax_enable_x64"] else 0, seed % 2**32]
    return jax.random.wrap_key_data(jax.numpy.array(words, "uint32"), impl="threefry2x32")


def parameters(function: Any) -> Mapping[str, inspect.Parameter]:
    """The parameters of a part's call, if Python can tell them."""
    try:
        return inspect.signature(
            function.module if isinstance(function, Bound) else function
        ).parameters
    except (TypeError, ValueError):
        return {}
