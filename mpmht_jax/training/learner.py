"""One set of weights under its own optimiser."""

from typing import Any

import jax

from mpmht_jax.link.link import Link
from mpmht_jax.receiver.receiver import Receiver
from mpmht_jax.scaling.notation import scalar_values
from mpmht_jax.storage.trees import state_from_json, state_to_json, tree_from_json
from mpmht_jax.training.choice import Choice
from mpmht_jax.training.coordinates import Coordinates
from mpmht_jax.training.differences import check_size
from mpmht_jax.training.optimizers import Evaluate, Stepper
from mpmht_jax.training.settings import Settings
from mpmht_jax.training.stateful import Reports


class Learner:
    """Learns the weights that `learn` names in a link and a receiver, or else its scaling alone.

    Attributes:
        weights, state: The present ones, by name.
        best: Both, at the step with the lowest validation BLER so far.
    """

    def __init__(self, link: Link, receiver: Receiver, learn: Any, settings: Settings) -> None:
        self.receiver, self.alone = receiver, learn is None
        self.choice = choice = Choice.matching("scaling" if self.alone else learn, link, receiver)
        self.weights, self.state = choice.read(link, receiver), choice.read_state(link, receiver)
        if settings.counted:
            check_size(self.weights)
        ranges, alone = choice.ranges(link, receiver), receiver if self.alone else None
        self.coordinates = Coordinates.of(self.weights, ranges, settings.counted, alone)
        optimizer = settings.optimizer_for(self.params, mixed=not self.alone)
        self._stepper, self._optimizer_state = Stepper(optimizer), optimizer.init(self.params)
        self.best, self.reports = self.weights | self.state, Reports()
        self.history: dict[str, Any] = {"loss": [], "validation": [], "best_step": 0}

    @property
    def params(self) -> Any:
        """The weights as the optimiser sees them."""
        return self.coordinates.params(self.weights)

    @property
    def values(self) -> dict[str, float]:
        """The single numbers among the weights, as they are used."""
        if self.alone:
            return scalar_values(self.receiver.module, self.coordinates.arranged(self.weights))
        return self.choice.values(self.receiver, self.weights)

    def placed(self, link: Link, receiver: Receiver, weights: Any = None) -> tuple[Link, Receiver]:
        """A link and a receiver with the present state, and with `weights` or the present ones."""
        return self.choice.write(
            link, receiver, jax.device_get((weights or self.weights) | self.state)
        )

    def step(self, loss: Any, gradient: Any, evaluate: Evaluate) -> None:
        """Move on, given the loss and its gradient in `params`."""
        state = self.reports.take(self.state)
        given = self.params, self._optimizer_state, loss, gradient
        params, self._optimizer_state = self._stepper(*given, evaluate)
        self.reports.take(self.state)  # those of a line search
        self.weights, self.state = self.coordinates.weights(params), state
        self.history["loss"].append(float(f"{loss:.5g}"))

    @property
    def arrays(self) -> Any:
        """All that is needed to go on, beside the history."""
        return self.weights, self.state, self._optimizer_state, self.best

    def to_json(self) -> dict[str, Any]:
        """Its entry in a checkpoint."""
        return {"leaves": state_to_json(self.arrays), "history": self.history}

    def restore(self, stored: dict[str, Any]) -> None:
        """Invert `to_json`."""
        if "leaves" in stored:
            found = state_from_json(self.arrays, stored["leaves"])
        else:  # as releases before 0.3 wrote it
            layout, named = self.coordinates.arranged(self.weights), self.coordinates.named
            now, moments, best = tree_from_json(
                (layout, self._optimizer_state, layout), stored["arrays"]
            )
            found = named(now), self.state, moments, named(best) | self.state
        self.weights, self.state, self._optimizer_state, self.best = found
        self.history = stored["history"]
