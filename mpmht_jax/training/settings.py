"""How to train: the settings, and the optimiser that follows from them."""

from dataclasses import dataclass
from typing import Any

import jax
import optax

from ldpc.runtime.checks import check_integer, check_number, match_choice
from mpmht_jax.link.keys import MAX_INDEX
from mpmht_jax.simulation.loss import LOSSES

TRAINING_LOSSES = (*LOSSES, "bler")
_FEW_PARAMETERS = 16
_FAST, _SLOW = 0.15, 0.02  # Adam's rates for a few numbers, and for a network


@dataclass(frozen=True)
class Settings:
    """How to train; `train` documents the fields."""

    steps: Any = None  # becomes an int
    batch: Any = None  # likewise
    loss: str = "decoder"
    learning_rate: float | None = None
    optimizer: optax.GradientTransformation | None = None
    validation_frames: Any = None  # likewise
    seed: int = 0
    unroll: int | None = None
    target_bler: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "loss", match_choice("loss", self.loss, TRAINING_LOSSES))
        # Counts are noisy and cheap, and a start on a plateau has far to go.
        for name, usual in (("steps", (60, 150)), ("batch", (64, 512))):
            if getattr(self, name) is None:
                object.__setattr__(self, name, usual[self.counted])
        check_integer("steps", self.steps, 1, 10**6)
        check_integer("batch", self.batch, 1, 2**16)
        if self.target_bler is not None:
            check_number("target_bler", self.target_bler, 1e-5, 0.5)
            if self.loss == "cross-entropy":
                raise ValueError(
                    f"target_bler has no effect on loss={self.loss!r}, which knows no blocks; use "
                    "loss='decoder' or 'bler'"
                )
        if self.validation_frames is None:
            frames = max(2048, round(100 / (self.target_bler or 1)))
            object.__setattr__(self, "validation_frames", frames)
        check_integer("validation_frames", self.validation_frames, 0)
        check_integer("seed", self.seed, 0, MAX_INDEX)
        if self.unroll is not None:
            check_integer("unroll", self.unroll, 1, 1000)
            if self.counted:
                raise ValueError("unroll has no effect on loss='bler', which decodes to the end")
        methods = (getattr(self.optimizer, name, None) for name in ("init", "update"))
        if self.optimizer is not None and not all(map(callable, methods)):
            raise ValueError(f"optimizer={self.optimizer!r} is not allowed; pass optax.adam(0.1)")
        if self.learning_rate is not None:
            check_number("learning_rate", self.learning_rate, 0, strict=True)
            if self.optimizer is not None:
                raise ValueError("learning_rate has no effect on your own optimizer; give one only")

    @property
    def counted(self) -> bool:
        """Whether the loss is counted, and its gradient taken from differences."""
        return self.loss == "bler"

    def optimizer_for(self, params: Any, mixed: bool) -> optax.GradientTransformation:
        """The user's optimiser, or Adam with a cosine decay that averages out the last noise.

        With `mixed`, single numbers have the fast rate and arrays the slow one.
        """
        if self.optimizer is not None:
            return self.optimizer
        most = 1 if mixed else _FEW_PARAMETERS
        few = self.counted or sum(leaf.size for leaf in jax.tree.leaves(params)) <= most
        rate = self.learning_rate or (_FAST if few else _SLOW)
        # A short memory, because gradients shrink a lot as a poor start improves.
        adam = optax.adam(optax.cosine_decay_schedule(rate, self.steps), b1=0.7, b2=0.95)
        if few or self.learning_rate or not mixed:
            return adam
        faster = optax.stateless_with_tree_map(lambda x, _: x if x.ndim else x * (_FAST / _SLOW))
        return optax.chain(adam, faster)
