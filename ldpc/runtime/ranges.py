"""Real options with a range, which can be checked, traced and trained."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.checks import check_number
from ldpc.runtime.internals import is_traced


class Range(NamedTuple):
    """The values of a real option. `strict` excludes both ends, and `unit` goes into errors.

    With `axes`, the option is an array of such values. One whose usual size is far from 1 has a
    `scale`, above which it is learned by its logarithm.
    """

    low: float = -math.inf
    high: float = math.inf
    strict: bool = False
    unit: str = ""
    axes: int = 0
    scale: float | None = None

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


def real(default: float | None, *limits: float, **more: Any) -> Any:
    """A field for a real number in a `Range`, which can be traced."""
    allowed = Range(*limits)._replace(**more)  # type: ignore[arg-type]
    return dataclasses.field(default=default, metadata={"range": allowed})


class HasOptions:
    """A frozen dataclass whose `real` fields are checked when it is built."""

    def __post_init__(self) -> None:
        for name, value, allowed in real_options(self):
            self._set(name, allowed.check(name, value))

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)


def real_options(part: Any) -> Iterator[tuple[str, Any, Range]]:
    """The name, value and range of each real option of `part` itself, unless it is left at None."""
    for field in dataclasses.fields(part):
        if "range" in field.metadata:
            value = getattr(part, field.name)
            if value is not None or field.default is not None:
                yield field.name, value, field.metadata["range"]
