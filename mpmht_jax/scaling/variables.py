"""The variables of our networks and tables, which unlike a rule's number are in no field."""

import functools
from typing import Any

import flax.linen as nn
import jax

from mpmht_jax.parts.own import is_ours
from mpmht_jax.scaling.applying import initial_params
from mpmht_jax.scaling.chain import ChainScaling
from mpmht_jax.scaling.rules import ConstantScaling, Rule


def network_variables(scaling: Any) -> Any:
    """The initial variables of the networks and tables that `scaling` is or chains, or None."""
    stages = scaling.stages if type(scaling) is ChainScaling else (scaling,)
    networks = [not isinstance(x, Rule | ChainScaling) for x in stages]
    if not any(networks) or not all(isinstance(x, nn.Module) and is_ours(type(x)) for x in stages):
        return None
    if stages[0] is scaling:
        return _initial(scaling, jax.config.values["jax_enable_x64"])
    # The other stages may hold traced numbers, and have no bearing on the networks' weights.
    plain = ChainScaling(
        tuple(x if own else ConstantScaling() for x, own in zip(stages, networks, strict=True))
    )
    found = _initial(plain, jax.config.values["jax_enable_x64"])["params"]
    return {"params": {name: x for name, x in found.items() if networks[int(name.split("_")[1])]}}


def lacks_rules(scaling: Any, variables: Any) -> bool:
    """Whether `variables` are those of `network_variables`, so that the rules' fields count."""
    if type(scaling) is not ChainScaling or variables is None:
        return False
    firsts = [next(i for i, y in enumerate(scaling.stages) if y is x) for x in scaling.stages]
    rules = [i for i in firsts if isinstance(scaling.stages[i], Rule | ChainScaling)]
    return any(f"stages_{i}" not in variables["params"] for i in rules)


def completed(scaling: Any, variables: Any) -> Any:
    """`variables`, with those of the rules if it lacks them."""
    if not lacks_rules(scaling, variables):
        return variables
    return {"params": initial_params(scaling)["params"] | variables["params"]}


@functools.lru_cache(64)
def _initial(scaling: nn.Module, double: bool) -> Any:
    with jax.ensure_compile_time_eval():
        return jax.device_get(initial_params(scaling))
