"""The factor, offset and damping of the messages, which may vary by iteration and check degree."""

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.codes.code import Code
from ldpc.codes.graph import tanner_graph
from ldpc.decoding.options import WEIGHTS
from ldpc.runtime.internals import is_traced


def checked_weight(name: str, value: ArrayLike | None, rule: str, iterations: int) -> ArrayLike:
    """The weight `name` of `rule`. Every min-sum rule is max(factor * least - offset, 0)."""
    most, neutral, owners = WEIGHTS[name]
    if value is None:
        return owners.get(rule, neutral)
    shown = f"{name}={value!r:.60}"
    if rule not in owners:
        raise ValueError(f"{shown} has no effect on rule={rule!r}; use rule={next(iter(owners))!r}")
    table = value if isinstance(value, jax.Array) else np.array(value)
    if table.ndim > 2 or table.shape[:1] not in ((), (iterations,)) or not table.size:
        raise ValueError(
            f"{name} has shape {table.shape}; use one number, [{iterations}] for each iteration, "
            f"or [{iterations}, degrees]"
        )
    real = jnp.issubdtype(table.dtype, jnp.floating) or table.dtype.kind in "iu"
    if not real or not (is_traced(table) or _holds(name, np.asarray(table))):
        raise ValueError(f"{shown} is not allowed; use numbers from 0 to {most:g}")
    return table


def weight_table(code: Code, weights: dict[str, jax.Array]) -> jax.Array:
    """The three weights as `[iterations or 1, kinds or 1, 3]`; NaN if any is out of range."""
    degrees = layer_kinds(code)[0]

    def by_kind(x: jax.Array) -> jax.Array:
        return x[:, np.minimum(degrees, x.shape[1] - 1)] if x.ndim == 2 else x.reshape(-1, 1)

    table = jnp.stack(jnp.broadcast_arrays(*(by_kind(weights[name]) for name in WEIGHTS)), -1)
    allowed = jnp.stack([_holds(name, weights[name]) for name in WEIGHTS]).all()
    return jnp.where(allowed, table, jnp.nan)


@lru_cache(maxsize=64)
def layer_kinds(code: Code) -> tuple[np.ndarray, np.ndarray]:
    """The distinct degrees of the layers, and each layer's place among them.

    A layer has the degree of its largest check.
    """
    graph = tanner_graph(code)
    degrees = np.maximum.reduceat(np.append(np.diff(graph.matrix.indptr), 0), graph.layers)[:-1]
    distinct, kinds = np.unique(degrees, return_inverse=True)
    return distinct if len(distinct) else np.zeros(1, int), kinds.astype(np.int32)


def _holds(name: str, values: jax.Array | np.ndarray) -> jax.Array:
    return ((values >= 0) & (values <= WEIGHTS[name].most)).all()  # type: ignore[return-value]
