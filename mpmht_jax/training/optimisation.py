"""The optax loop, for one or several learners on one or several links."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from mpmht_jax.training.differences import paired_gradient
from mpmht_jax.training.learner import Learner
from mpmht_jax.training.objective import Objective
from mpmht_jax.training.settings import Settings

_VALIDATIONS = 4


class Step(NamedTuple):
    """What a training's callback is told.

    Attributes:
        step: The steps done, from 1 on.
        loss: That of the last step's frames, before it moved the weights.
        values: The learned scalars by name, as in the result.
        weights: All learned weights by name.
        validation: The record of the validation after this step, if there was one.
    """

    step: int
    loss: float
    values: dict[str, float]
    weights: dict[str, Any]
    validation: dict[str, Any] | None


class Trainer:
    """Minimises the mean of the `objectives`, for each of the `learners` on its own."""

    def __init__(
        self, learners: Sequence[Learner], objectives: Sequence[Objective], settings: Settings
    ) -> None:
        self.learners, self.objectives, self.settings = learners, objectives, settings

    @property
    def step(self) -> int:
        """The steps done."""
        return len(self.learners[0].history["loss"])

    def advance(self) -> None:
        """Take one step. Validate before the first, after the last and a few times between."""
        steps = self.settings.steps
        if self.step == 0:
            self._validate()
        for objective in self.objectives:
            objective.draw(self.step)
        if self.settings.counted:
            found = [self._evaluate(i, one.params) for i, one in enumerate(self.learners)]
        else:
            found = self._gradients({})
        step = self.step + 1
        _require_finite(found, step)
        for index, (learner, own) in enumerate(zip(self.learners, found, strict=True)):
            learner.step(*own, partial(self._evaluate, index))
            _require_finite(learner.weights, step)
        if (steps - self.step) % -(-steps // _VALIDATIONS) == 0:
            self._validate()

    def report(self) -> Step:
        """The last step of the first learner."""
        learner = self.learners[0]
        records = [x for x in learner.history["validation"] if x["step"] == self.step] or [None]
        loss = learner.history["loss"][-1]
        return Step(self.step, loss, learner.values, dict(learner.weights), records[0])

    def summary(self) -> str:
        """The first few single numbers that are being learned."""
        values = [item for learner in self.learners for item in learner.values.items()]
        return " ".join(f"{name}={value:.3g}" for name, value in values[:4])

    def _evaluate(self, index: int, params: Any) -> tuple[Any, Any]:
        """One learner's loss at `params` on this step's frames, and its gradient in them."""
        learner = self.learners[index]

        def rate(weights: dict[str, Any]) -> float:
            return float(np.mean([x.rates({learner: weights})[index] for x in self.objectives]))

        if self.settings.counted:
            return paired_gradient(rate, learner.coordinates, params)
        return self._gradients({learner: learner.coordinates.weights(params)})[index]

    def _gradients(self, trial: dict[Learner, Any]) -> list[tuple[Any, Any]]:
        each = [objective.gradients(trial) for objective in self.objectives]
        losses, gradients = jax.tree.map(lambda *xs: sum(xs[1:], xs[0]) / len(xs), *each)
        return [
            (loss, one.coordinates.gradient(trial.get(one, one.weights), gradient))
            for one, loss, gradient in zip(self.learners, losses, gradients, strict=True)
        ]

    def _validate(self) -> None:
        validated = self.settings.validation_frames > 0
        counts = [objective.validate() for objective in self.objectives] if validated else []
        for i, learner in enumerate(self.learners):
            records, best = learner.history["validation"], True
            if validated:
                sent, failed = (int(sum(x[kind, i].sum() for x in counts)) for kind in (0, 1))
                rate = float(np.mean([(x[1, i] / x[0, i]).mean() for x in counts]))
                # A tie goes to the later step, which has seen more frames.
                best = all(rate <= record["bler"] + 1e-12 for record in records)
                found = {"blocks": sent, "block_errors": failed, "bler": rate}
                records.append({"step": self.step, **found, "values": learner.values})
            if best:
                learner.best = learner.weights | learner.state
                learner.history["best_step"] = self.step


def _require_finite(tree: Any, step: int) -> None:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)):
        raise ValueError(
            f"the loss, its gradient or a weight is not finite at step {step}; lower the learning "
            "rate, or look for a NaN in your own channel, detector or scaling"
        )
