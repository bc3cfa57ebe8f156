"""The base of links, receivers and their parts. Real numbers are leaves; all else is static."""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Iterator
from typing import Any, Protocol, TypeGuard, TypeVar

import jax
import jax.numpy as jnp

from ldpc.runtime.internals import is_traced
from ldpc.runtime.ranges import HasOptions, real_options
from ldpc.runtime.ranges import real as real
from mpmht_jax.core.own_parts import as_child, from_child, is_builtin, parameters


class Fixed(float):
    """A value of a real option that chooses another program, and so is no leaf."""


def child(default: Any = dataclasses.MISSING) -> Any:
    """A field for another part, ours or the user's, or a tuple of them."""
    return dataclasses.field(default=default, metadata={"child": True})


def learned() -> Any:
    """A field for arrays that training finds, which is no option of the part's text."""
    return dataclasses.field(default=None, repr=False, kw_only=True, metadata={"child": True})


class Part(HasOptions):
    """Makes a frozen dataclass a pytree whose children are its `real` and `child` fields.

    Built from concrete numbers, a part stays hashable. A user's subclass may do anything with its
    fields, so it is not taken apart.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if is_builtin(cls):
            jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _fields(self) -> dict[str, Any]:
        """What is flattened, by name."""
        return {name: getattr(self, name) for name in _declared(self)}

    def _flatten(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        fields, children, static = _declared(self), {}, []
        for name, value in self._fields().items():
            if "child" in fields[name].metadata:
                children[name] = as_child(value)
            elif "range" in fields[name].metadata and not isinstance(value, Fixed):
                children[name] = value
            else:
                static.append((name, value))
        keyed = [(jax.tree_util.GetAttrKey(name), child) for name, child in children.items()]
        return keyed, (tuple(children), tuple(static))

    @classmethod
    def _unflatten(cls, fixed: tuple[Any, ...], children: Any) -> Any:
        # The leaves may be gradients or placeholders, so nothing is checked.
        part = object.__new__(cls)
        for name, value in (*fixed[1], *zip(fixed[0], map(from_child, children), strict=True)):
            part._set(name, value)
        return part


def changed(part: Any, **fields: Any) -> Any:
    """`dataclasses.replace` without the checks, which have been made."""
    part = copy.copy(part)
    for name, value in fields.items():
        part._set(name, value)
    return part


def parts_in(tree: Any) -> Iterator[HasOptions]:
    """Every one of our parts in `tree`, at any depth."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, HasOptions)):
        if isinstance(node, HasOptions):
            yield node
        if isinstance(node, Part):
            yield from parts_in([child for _, child in node._flatten()[0]])


def check_values(tree: Any) -> None:
    """Check the concrete options in `tree` again: `jax.tree.map` goes round the constructors."""
    for part in parts_in(tree):
        for name, value, allowed in real_options(part):
            allowed.check(name, value)


def settled(tree: Any) -> Any:
    """A copy of `tree` whose concrete options are checked Python floats, as a constructor's are."""
    tree = jax.tree.map(lambda leaf: leaf, tree)
    for part in parts_in(tree):
        for name, value, allowed in real_options(part) if is_builtin(type(part)) else ():
            part._set(name, value if isinstance(value, Fixed) else allowed.check(name, value))
    return tree


def clamped(parts: Any) -> Any:
    """A copy of any pytree of links, receivers or their parts, with every option in its range.

    Call it after each step of your own optimiser.
    """
    parts = jax.tree.map(lambda leaf: leaf, parts)
    for part in parts_in(parts):
        for name, value, allowed in real_options(part) if is_builtin(type(part)) else ():
            if not isinstance(value, Fixed):
                nearest = allowed.nearest(jnp.asarray(value, float))
                inside = type(value) is float and allowed.low < value < allowed.high
                part._set(name, value if inside else nearest)
    return parts


def in_range(tree: Any) -> jax.Array:
    """Whether every real option in `tree` is in range, for those that are traced."""
    options = [option for part in parts_in(tree) for option in real_options(part)]
    traced = [a.holds(value) for _, value, a in options if is_traced(value)]
    return functools.reduce(jnp.logical_and, traced, jnp.bool_(True))


def void_unless(valid: jax.Array, values: jax.Array) -> jax.Array:
    """`values`, or NaN if not `valid`. Unlike a select, the product spoils their gradient too."""
    return values * jnp.where(valid, 1, jnp.nan).astype(values.dtype)


def _declared(part: Any) -> dict[str, dataclasses.Field]:
    return {field.name: field for field in dataclasses.fields(part)}


Ability = TypeVar("Ability")


class HoldsData(Protocol):
    """A part whose arrays may be too large to be constants of a program."""

    @property
    def holds_data(self) -> bool: ...


def offers(part: Any, ability: type[Ability]) -> TypeGuard[Ability]:
    """Whether `part` has the members of the Protocol `ability`, and its call takes its keywords.

    `isinstance` would not do: it ignores keywords, and misses the members of a bound Flax module.
    """
    members = {name: x for name, x in vars(ability).items() if not name.startswith("_")}
    for name, wanted in members.items():
        found = getattr(part, name, None)
        if found is None or (callable(wanted) and not callable(found)):
            return False
    call = vars(ability).get("__call__")
    keywords = [] if call is None else inspect.getfullargspec(call).kwonlyargs
    return all(name in parameters(part) for name in keywords)
