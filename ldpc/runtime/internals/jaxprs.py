"""Telling traced programs apart, and running them."""

import functools
import hashlib
from collections.abc import Hashable, Iterable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from ldpc.runtime.arrays import is_array, on_host
from ldpc.runtime.internals import is_traced

# The parameters that only a transformation reads, by primitive.
_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "custom_vmap_call": ("rule",),
}
_MOST_CONSTANTS, _MOST_ENTRIES = 256, 2**20


class _ByIdentity:
    """Makes anything hashable, and keeps it alive so that no other gets its `id`."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value


def evaluate(jaxpr: Jaxpr, consts: Any, arrays: Any) -> Any:
    """Run `jaxpr`."""
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, consts))(*arrays)


def identify(jaxpr: Jaxpr, rules: bool) -> Hashable:
    """A key that is equal only for programs that compute the same.

    Whatever it cannot look into, such as a callback, counts by identity. Custom derivatives and
    batching rules count only with `rules`.
    """
    numbers: dict[Any, int] = {}
    as_traced = not rules and jax.default_backend() == "cpu"  # no other version will be used

    def variable(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _digest(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def parameter(value: Any) -> Hashable:
        if isinstance(value, Jaxpr):
            return identify(value, rules), parameter(getattr(value, "consts", ()))
        if isinstance(value, ClosedJaxpr):
            return identify(value.jaxpr, rules), parameter(value.consts)
        if isinstance(value, functools.partial):
            return value.func, parameter([value.args, *value.keywords.items()])
        if type(value) in (tuple, list):
            return tuple(map(parameter, value))
        if isinstance(value, jax.core.Tracer):  # a jaxpr's constant that is now its argument
            return jax.typeof(value)
        if is_array(value) or (hasattr(value, "__array__") and not isinstance(value, type)):
            return _digest(value)
        return value if isinstance(value, Hashable) else _ByIdentity(value)

    def equation(eqn: Any) -> Hashable:
        params = dict(eqn.params)
        if eqn.primitive.name == "staged":
            versions = [*vars(params["versions"]).values()]
            params = {"runs": params["traced"].jaxpr if as_traced else versions}
        elif not rules:
            params = {
                k: v for k, v in params.items() if k not in _RULES.get(eqn.primitive.name, ())
            }
        elif eqn.primitive.name == "custom_jvp_call":
            params["jvp_jaxpr_fun"] = _derivative(eqn)
        settings = tuple((name, parameter(value)) for name, value in params.items())
        return eqn.primitive, settings, tuple(map(variable, (*eqn.invars, *eqn.outvars)))

    inputs = tuple(map(variable, (*jaxpr.constvars, *jaxpr.invars)))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(variable, jaxpr.outvars))


def _derivative(eqn: Any) -> Hashable:
    """A key for the rule of a `custom_jvp`, such as `relu`'s: a new object in each trace."""
    rule = eqn.params["jvp_jaxpr_fun"]
    try:
        jaxpr, consts, _ = rule.call_wrapped(
            *[False] * (len(eqn.invars) - eqn.params["num_consts"])
        )
        return identify(jaxpr, rules=False), tuple(map(_digest, consts))
    except Exception:  # whatever the cause, counting it by identity only costs a compilation
        return rule


def outline(programs: Iterable[ClosedJaxpr], ours: str) -> dict[str, Any]:
    """A digest of some programs' operations, and beside it their constants as positive numbers.

    Unlike `identify` it can be stored. It does not look into compiled functions whose names begin
    with `ours`.
    """
    steps = hashlib.sha256()
    constants: list[Any] = []

    def walk(program: Jaxpr | ClosedJaxpr) -> None:
        constants.extend(x for x in getattr(program, "consts", ()) if not is_traced(x))
        for eqn in (program if isinstance(program, Jaxpr) else program.jaxpr).eqns:
            shapes = [getattr(v.aval, "shape", ()) for v in eqn.outvars]
            settings = jax.tree.leaves(eqn.params)
            numbers = [x for x in settings if type(x) in (int, float)]
            steps.update(f"{eqn.primitive.name}{shapes}{numbers}".encode())
            constants.extend(v.val for v in eqn.invars if isinstance(v, Literal))
            if (name := str(eqn.params.get("name"))).startswith(ours):
                steps.update(name.encode())
                continue
            for inner in (x for x in settings if isinstance(x, Jaxpr | ClosedJaxpr)):
                walk(inner)

    for program in programs:
        walk(program)
    # Sums of positive terms change no more than their terms do under another machine's rounding.
    sums = np.zeros((min(len(constants), _MOST_CONSTANTS), 2))
    for place, constant in enumerate(constants):
        flat = on_host(constant).ravel()
        flat = flat[:: flat.size // _MOST_ENTRIES + 1]
        values = np.nan_to_num(flat.astype(complex).view(float), posinf=0, neginf=0)
        weights = 2 + np.cos(np.arange(values.size) ** 2.0)
        sums[place % len(sums)] += (
            weights @ abs(values),
            weights @ (abs(values) * (2 + np.sign(values))),
        )
    return {"steps": steps.hexdigest()[:16], "constants": [float(f"{x:.7g}") for x in sums.flat]}


def _digest(value: Any) -> Hashable:
    array = on_host(value)
    return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
