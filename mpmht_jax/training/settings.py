"""How to train: the settings, and the optimiser that follows from them."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from ldpc.runtime.checks import check_integer, check_number, match_choice
from mpmht_jax.link.keys import MAX_INDEX
from mpmht_jax.link.loss import LOSSES
from mpmht_jax.parts.tracing import outline
from mpmht_jax.simulation.sketches import sketch
from mpmht_jax.storage.fingerprint import rounded

_FEW_PARAMETERS = 16
_FAST, _SLOW = 0.15, 0.02  # Adam's rates for a few numbers, and for a network


@dataclass(frozen=True)
class Settings:
    """How to train; `train` documents the fields."""

    steps: int = 60
    batch: int = 64
    loss: str = "decoder"
    learning_rate: float | None = None
    optimizer: optax.GradientTransformation | None = None
    validation_frames: Any = None  # becomes an int
    seed: int = 0
    unroll: int | None = None
    target_bler: float | None = None

    def __post_init__(self) -> None:
        check_integer("steps", self.steps, 1, 10**6)
        check_integer("batch", self.batch, 1, 2**16)
        object.__setattr__(self, "loss", match_choice("loss", self.loss, LOSSES))
        if self.target_bler is not None:
            check_number("target_bler", self.target_bler, 1e-5, 0.5)
            if self.loss != "decoder":
                raise ValueError(
                    f"target_bler has no effect on loss={self.loss!r}, which knows no blocks; use "
                    "loss='decoder'"
                )
        if self.validation_frames is None:
            frames = max(2048, round(100 / (self.target_bler or 1)))
            object.__setattr__(self, "validation_frames", frames)
        check_integer("validation_frames", self.validation_frames, 0)
        check_integer("seed", self.seed, 0, MAX_INDEX)
        if self.unroll is not None:
            check_integer("unroll", self.unroll, 1, 1000)
        if not isinstance(self.optimizer, optax.GradientTransformation | None):
            raise ValueError(f"optimizer={self.optimizer!r} is not allowed; pass optax.adam(0.1)")
        if self.learning_rate is not None:
            check_number("learning_rate", self.learning_rate, 0, strict=True)
            if self.optimizer is not None:
                raise ValueError("learning_rate has no effect on your own optimizer; give one only")

    def optimizer_for(self, params: Any, mixed: bool) -> optax.GradientTransformation:
        """The user's optimiser, or Adam with a cosine decay that averages out the last noise.

        With `mixed`, single numbers have the fast rate and arrays the slow one.
        """
        if self.optimizer is not None:
            return self.optimizer
        most = 1 if mixed else _FEW_PARAMETERS
        few = sum(leaf.size for leaf in jax.tree.leaves(params)) <= most
        rate = self.learning_rate or (_FAST if few else _SLOW)
        # A short memory, because gradients shrink a lot as a poor start improves.
        adam = optax.adam(optax.cosine_decay_schedule(rate, self.steps), b1=0.7, b2=0.95)
        if few or self.learning_rate or not mixed:
            return adam
        faster = optax.stateless_with_tree_map(lambda x, _: x if x.ndim else x * (_FAST / _SLOW))
        return optax.chain(adam, faster)

    def with_optimizer_probes(self, probes: dict[str, Any], params: Any) -> dict[str, Any]:
        """`probes`, and where a user's optimiser takes `params` under made-up gradients."""
        if self.optimizer is None:
            return probes
        optimizer = optax.with_extra_args_support(self.optimizer)

        def path(params: Any) -> jax.Array:
            def step(state: Any, time: jax.Array) -> tuple[Any, jax.Array]:
                gradient = jax.tree.map(lambda x: jnp.full_like(x, jnp.cos(time) + 0.5), params)
                change, new = optimizer.update(gradient, *state[::-1], value=1 / (1 + time))
                moved = ravel_pytree(change)[0].real
                return (optax.apply_updates(state[0], change), new), sketch(1e3 * moved[None])[0]

            times = jnp.arange(self.steps, dtype=float)
            moves = jax.lax.scan(step, (params, optimizer.init(params)), times)[1]
            return moves[:: -(-self.steps // 16)]

        traced = jax.jit(path).trace(params)
        values = probes["values"] | {
            "steps of the optimizer": rounded(traced.lower().compile()(params))
        }
        programs = probes["programs"] | {"optimizer": outline(traced.jaxpr)}
        return probes | {"values": values, "programs": programs}
