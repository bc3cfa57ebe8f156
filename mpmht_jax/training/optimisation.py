"""The optax loop, for one or several receivers that share their frames."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import optax

from ldpc.runtime.checks import check_choice, check_integer, check_number
from mpmht_jax.link.keys import MAX_INDEX, Purpose
from mpmht_jax.link.link import Link
from mpmht_jax.link.loss import LOSSES
from mpmht_jax.link.receiver import Receiver
from mpmht_jax.scaling.notation import scalar_values
from mpmht_jax.scaling.trained import initial_params, tree_from_json, tree_to_json
from mpmht_jax.simulation.engine import Engine
from mpmht_jax.training.gradient import loss_and_gradient, step_frames

_VALIDATIONS = 4
_VALIDATION_SNRS = 4
_FEW_PARAMETERS = 16
# Belief propagation on a failing block is chaotic: after 12 layered iterations the gradient is
# almost pure noise wherever LLRs are over-confident. Half as many leave the optimum where it is.
_UNROLL = {"layered": 6, "flooding": 12}


@dataclass(frozen=True)
class Settings:
    """How to train; `train` documents the fields."""

    steps: int = 60
    batch: int = 64
    loss: str = "decoder"
    learning_rate: float | None = None
    optimizer: optax.GradientTransformation | None = None
    validation_frames: int = 2048
    seed: int = 0
    unroll: int | None = None

    def __post_init__(self) -> None:
        check_integer("steps", self.steps, 1, 10**6)
        check_integer("batch", self.batch, 1, 2**16)
        check_choice("loss", self.loss, LOSSES)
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

    def optimizer_for(self, params: Any) -> optax.GradientTransformation:
        """The user's optimiser, or Adam with a cosine decay that averages out the last noise."""
        if self.optimizer is not None:
            return self.optimizer
        few = sum(leaf.size for leaf in jax.tree.leaves(params)) <= _FEW_PARAMETERS
        rate = self.learning_rate or (0.15 if few else 0.02)
        # A short memory, because gradients shrink a lot as a poor start improves.
        return optax.adam(optax.cosine_decay_schedule(rate, self.steps), b1=0.7, b2=0.95)


@dataclass
class Learner:
    """One receiver's state. `best` has the lowest validation BLER so far."""

    params: Any
    optimizer_state: Any
    best: Any
    history: dict[str, Any] = field(
        default_factory=lambda: {"loss": [], "validation": [], "best_step": 0}
    )

    def to_json(self) -> dict[str, Any]:
        """All that is needed to go on."""
        arrays = (self.params, self.optimizer_state, self.best)
        return {"arrays": tree_to_json(arrays), "history": self.history}

    def restored(self, stored: dict[str, Any]) -> "Learner":
        """Invert `to_json`, with this learner as the template."""
        arrays = tree_from_json((self.params, self.optimizer_state, self.best), stored["arrays"])
        return Learner(*arrays, history=stored["history"])  # type: ignore[misc]


class Trainer:
    """Trains the scalings of `receivers`, which share a decoder, each with its own optimiser."""

    def __init__(
        self,
        link: Link,
        receivers: Sequence[Receiver],
        snr_range: tuple[float, float],
        settings: Settings,
    ) -> None:
        self.link, self.receivers, self.snr_range = link, receivers, snr_range
        self.settings, self.learners, self._updates = settings, [], []
        for receiver in receivers:
            params = receiver.weights or initial_params(receiver.module, settings.seed)
            optimizer = settings.optimizer_for(params)
            self.learners.append(Learner(params, optimizer.init(params), params))
            self._updates.append(jax.jit(optax.with_extra_args_support(optimizer).update))

    @property
    def step(self) -> int:
        """The steps done."""
        return len(self.learners[0].history["loss"])

    def advance(self) -> None:
        """Take one step. Validate before the first, after the last and a few times between."""
        settings = self.settings
        if self.step == 0:
            self._validate()
        frames = step_frames(settings.seed, self.step, settings.batch)
        decoder = self.receivers[0].decoder
        depth = settings.unroll or min(decoder.iterations, _UNROLL[decoder.schedule])
        shallow = self.current(decoder=dataclasses.replace(decoder, iterations=depth))
        losses, gradients = jax.device_get(
            loss_and_gradient(frames, self.link, shallow, self.snr_range, settings.loss)
        )
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((losses, gradients))):
            raise ValueError(
                f"the loss or its gradient is not finite at step {self.step + 1}; lower the "
                "learning rate, or look for a NaN in your own channel, detector or scaling"
            )
        for learner, update, loss, gradient in zip(
            self.learners, self._updates, losses, gradients, strict=True
        ):
            change, learner.optimizer_state = update(
                gradient.params, learner.optimizer_state, learner.params, value=loss
            )
            learner.params = optax.apply_updates(learner.params, change)
            learner.history["loss"].append(float(f"{loss:.5g}"))
        if (settings.steps - self.step) % -(-settings.steps // _VALIDATIONS) == 0:
            self._validate()

    def current(self, **changes: Any) -> list[Receiver]:
        """The receivers with their present parameters."""
        return [
            dataclasses.replace(receiver, params=jax.device_get(learner.params), **changes)
            for receiver, learner in zip(self.receivers, self.learners, strict=True)
        ]

    def _validate(self) -> None:
        """Count block errors on the same frames every time, spread over the SNR range."""
        frames, errors = self.settings.validation_frames, np.zeros(len(self.learners), int)
        engine = Engine(self.link, self.current())
        snrs = np.unique(np.linspace(*self.snr_range, _VALIDATION_SNRS))
        for part, snr_db in enumerate(snrs):
            span = frames * part // len(snrs), frames * (part + 1) // len(snrs)
            for outcome in engine.batches(
                snr_db, self.settings.seed, *span, None, Purpose.VALIDATION
            ):
                errors += outcome.block_errors.sum((0, 2))
        for receiver, learner, count in zip(self.receivers, self.learners, errors, strict=True):
            records = learner.history["validation"]
            # A tie goes to the later step, which has seen more frames.
            if all(count <= record["block_errors"] for record in records):
                learner.best, learner.history["best_step"] = learner.params, self.step
            if frames:
                counts = {"blocks": frames * len(self.link.users), "block_errors": int(count)}
                values = scalar_values(receiver.module, learner.params)
                records.append({"step": self.step, **counts, "values": values})
