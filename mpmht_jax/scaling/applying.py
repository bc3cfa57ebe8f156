"""Calling any kind of scaling: a linen module, another pytree, or a function."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from mpmht_jax.parts.abilities import offers
from mpmht_jax.parts.drawing import Keys, keyed, takes_key
from mpmht_jax.parts.modes import linen_mode
from mpmht_jax.parts.own import Bound, initial_key, parameters, ready
from mpmht_jax.parts.weights import read_state, read_weights, write_weights
from mpmht_jax.scaling.base import BitContext, ListContext, ReadsOrders, with_noise


def apply_scaling(
    scaling: Any,
    params: Any,
    llr: jax.Array,
    alpha: jax.Array | None,
    context: BitContext | None,
    key: Keys = None,
) -> Any:
    """Scale `llr[..., total bits]`, with `params` in place of the initial weights unless None."""
    if isinstance(scaling, nn.Module):
        bound = Bound(scaling, initial_params(scaling) if params is None else params)
        return keyed(bound, key)(llr, alpha, *_linen_context(scaling, context))
    scaling = ready(keyed(scaling if params is None else write_weights(scaling, params), key))
    return scaling(llr, alpha, context) if _takes_context(scaling) else scaling(llr, alpha)


def initial_params(scaling: Any, seed: int = 0) -> Any:
    """The first weights and state of `scaling`. Their shapes cannot depend on the link."""
    if not isinstance(scaling, nn.Module):
        return jax.tree.map(jnp.asarray, read_weights(scaling) | read_state(scaling))
    zeros = jnp.zeros((1, 1))
    context: Any = BitContext(zeros, zeros, zeros)
    if reads_orders(scaling):
        context = ListContext(zeros, zeros, zeros, zeros, jnp.zeros((1, 1, 2, 1)))
    with jax.threefry_partitionable(True), linen_mode(training=False):
        more = _linen_context(scaling, with_noise(context, jnp.ones(1)))
        key = {"key": initial_key(seed)} if takes_key(scaling) else {}
        return scaling.init(initial_key(seed), zeros, zeros, *more, **key)


def has_weights(scaling: Any) -> bool:
    """Whether there is anything to train in `scaling`."""
    return isinstance(scaling, nn.Module) or bool(read_weights(scaling))


def reads_orders(scaling: Any) -> bool:
    """Whether `scaling` asks for the context's `order_costs`."""
    return offers(scaling, ReadsOrders) and scaling.reads_orders is True


def _linen_context(module: nn.Module, context: Any) -> list[Any]:
    """A linen module gets the context under any name, unless its call has no room for one."""
    taken = [x for x in parameters(module).values() if x.name != "key"]
    return [context] * (len(taken) != 2 or any(p.kind is p.VAR_POSITIONAL for p in taken))


def _takes_context(scaling: Any) -> bool:
    """Whether a third argument is needed, or is an optional `context`."""
    third = list(parameters(scaling).values())[2:3]
    return any(
        p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        and (p.default is p.empty or (p.name, p.default is None) == ("context", True))
        for p in third
    )
