"""The base of links, receivers and their parts. Real numbers are leaves; all else is static."""

import copy
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.checks import check_number
from ldpc.runtime.internals import is_traced
from mpmht_jax.parts.own import as_child, from_child, is_ours


class Range(NamedTuple):
    """The values of a real option. `strict` excludes both ends, and `unit` goes into errors.

    With `axes`, the option is an array of such values.
    """

    low: float = -math.inf
    high: float = math.inf
    strict: bool = False
    unit: str = ""
    axes: int = 0

    def check(self, name: str, value: Any) -> Any:
        """Return a concrete value as a Python float, and a traced one as it is."""
        name += f" (in {self.unit})" if self.unit else ""
        if self.axes:
            return self._check_table(name, value)
        if is_traced(value):
            if value.shape or value.dtype.kind not in "fiu":
                raise ValueError(
                    f"{name} is {value.dtype}{list(value.shape)}; use one real number, and "
                    "jax.vmap for several"
                )
            return value if value.dtype.kind == "f" else value.astype(float)
        if getattr(value, "shape", None) == () and value.dtype == np.float32:
            # An end of the range may round to just outside it.
            ends = (end for end in self[:2] if np.float32(end) == np.asarray(value))
            value = next(ends, value)
        return check_number(name, value, self.low, self.high, strict=self.strict)

    def _check_table(self, name: str, value: Any) -> Any:
        traced = is_traced(value)
        table = value if traced else np.array(value)
        if table.ndim != self.axes or table.dtype.kind not in "fiu" or not table.size:
            raise ValueError(
                f"{name} is {table.dtype}{list(table.shape)}; use a real array with {self.axes} "
                f"ax{'i' if self.axes == 1 else 'e'}s"
            )
        for extreme in () if traced else (table.min(), table.max()):
            self._replace(axes=0).check(f"an entry of {name}", extreme)
        return table.astype(float)

    def holds(self, value: Any) -> jax.Array:
        """Whether `value`, which may be traced, is in range."""
        value = jnp.asarray(value)
        if self.strict:
            return ((self.low < value) & (value < self.high)).all()
        return ((self.low <= value) & (value <= self.high) & jnp.isfinite(value)).all()

    def nearest(self, value: jax.Array) -> jax.Array:
        """The value in range that is nearest to `value`."""
        margin = jnp.finfo(value.dtype).eps if self.strict else 0
        return jnp.clip(value, self.low + margin, self.high - margin)


class Fixed(float):
    """A value of a real option that chooses another program, and so is no leaf."""


def real(default: float | None, *limits: float, **more: Any) -> Any:
    """A field for a real number in a `Range`, which can be traced."""
    allowed = Range(*limits)._replace(**more)  # type: ignore[arg-type]
    return dataclasses.field(default=default, metadata={"range": allowed})


def child(default: Any = dataclasses.MISSING) -> Any:
    """A field for another part, ours or the user's, or a tuple of them."""
    return dataclasses.field(default=default, metadata={"child": True})


class Part:
    """Makes a frozen dataclass a pytree whose children are its `real` and `child` fields.

    Built from concrete numbers, a part stays hashable. A user's subclass may do anything with its
    fields, so it is not taken apart.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if is_ours(cls):
            jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def __post_init__(self) -> None:
        for name, value, allowed in real_options(self):
            self._set(name, allowed.check(name, value))

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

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
        part = cls._blank()  # the leaves may be gradients or placeholders, so nothing is checked
        for name, value in (*fixed[1], *zip(fixed[0], map(from_child, children), strict=True)):
            part._set(name, value)
        return part

    @classmethod
    def _blank(cls) -> Any:
        return object.__new__(cls)


def changed(part: Any, **fields: Any) -> Any:
    """`dataclasses.replace` without the checks, which have been made."""
    part = copy.copy(part)
    for name, value in fields.items():
        part._set(name, value)
    return part


def real_options(part: Part) -> Iterator[tuple[str, Any, Range]]:
    """The name, value and range of each real option of `part` itself, unless it is left at None."""
    for name, field in _declared(part).items():
        if "range" in field.metadata:
            value = getattr(part, name)
            if value is not None or field.default is not None:
                yield name, value, field.metadata["range"]


def parts_in(tree: Any) -> Iterator[Part]:
    """Every one of our parts in `tree`, at any depth."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Part)):
        if isinstance(node, Part):
            yield node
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
        for name, value, allowed in real_options(part) if is_ours(type(part)) else ():
            part._set(name, value if isinstance(value, Fixed) else allowed.check(name, value))
    return tree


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
