"""One set of weights under its own optimiser."""

from typing import Any

import jax

from mpmht_jax.link.link import Link
from mpmht_jax.receiver.receiver import Receiver
from mpmht_jax.training.choice import Choice, single_numbers
from mpmht_jax.training.coordinates import Coordinates
from mpmht_jax.training.differences import check_size
from mpmht_jax.training.json_arrays import packed, unpacked_like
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
        ranges = choice.ranges(link, receiver)
        self.coordinates = Coordinates.of(self.weights, ranges, settings.counted)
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
        return single_numbers({x: self.weights[x] for x in self.choice.names}, self.alone)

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
        return {"leaves": list(map(packed, jax.tree.leaves(self.arrays))), "history": self.history}

    def restore(self, stored: dict[str, Any]) -> None:
        """Invert `to_json`."""
        weights, self.state, self._optimizer_state, best = unpacked_like(
            self.arrays, stored["leaves"]
        )
        self.weights, self.best = map(self.coordinates.clamped, (weights, best))
        self.history = stored["history"]
