"""Telling traced programs apart."""

import hashlib
import os
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from ldpc.runtime.programs import is_array
from mpmht_jax.parts.own import Opaque

# The parameters that only a transformation reads, by primitive.
_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "custom_vmap_call": ("rule",),
}
_JAX = os.path.dirname(jax.__file__) + os.sep


def identify(jaxpr: Jaxpr, rules: bool) -> Hashable:
    """A key that is equal only for programs that compute the same.

    Whatever it cannot look into, such as a callback, counts by identity. Custom derivatives and
    batching rules count only with `rules`, and JAX's own never do.
    """
    numbers: dict[Any, int] = {}

    def variable(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _digest(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def parameter(value: Any) -> Hashable:
        if isinstance(value, Jaxpr):
            return identify(value, rules), parameter(getattr(value, "consts", ()))
        if isinstance(value, ClosedJaxpr):
            return identify(value.jaxpr, rules), parameter(value.consts)
        if type(value) in (tuple, list):
            return tuple(map(parameter, value))
        if is_array(value) or (hasattr(value, "__array__") and not isinstance(value, type)):
            return _digest(value)
        return value if isinstance(value, Hashable) else Opaque(value)

    def equation(eqn: Any) -> Hashable:
        unread = _RULES.get(eqn.primitive.name, ())
        if rules and unread:
            source = getattr(
                getattr(eqn.params.get(unread[0]), "debug_info", None), "func_src_info", ""
            )
            unread = unread if _JAX in str(source) else ()
        params = tuple((k, parameter(v)) for k, v in eqn.params.items() if k not in unread)
        return eqn.primitive, params, tuple(map(variable, (*eqn.invars, *eqn.outvars)))

    inputs = tuple(map(variable, (*jaxpr.constvars, *jaxpr.invars)))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(variable, jaxpr.outvars))


def _digest(value: Any) -> Hashable:
    array = on_host(value)
    return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()


def on_host(value: Any) -> np.ndarray:
    """A concrete array, or the words of a key, in NumPy."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    return np.asarray(value)
