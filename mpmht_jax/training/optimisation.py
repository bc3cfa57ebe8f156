"""The optax loop, for one or several receivers that share their frames."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import optax

from mpmht_jax.execution.devices import gather, own_mesh, replicate
from mpmht_jax.link.keys import Purpose, frame_addresses
from mpmht_jax.link.link import Link
from mpmht_jax.link.receiver import Lineup, Receiver
from mpmht_jax.parts.tracing import pinned
from mpmht_jax.scaling.notation import scalar_values
from mpmht_jax.simulation.engine import Engine
from mpmht_jax.storage.trees import tree_from_json, tree_to_json
from mpmht_jax.training.choice import Choice
from mpmht_jax.training.coordinates import Coordinates
from mpmht_jax.training.gradient import dealt, loss_and_gradient, step_frames
from mpmht_jax.training.screening import chosen, frames_per_step, screen
from mpmht_jax.training.settings import Settings

_VALIDATIONS = 4
_VALIDATION_SNRS = 4


@dataclass
class Learner:
    """One receiver, and where its training stands. `best` has the lowest validation BLER so far."""

    receiver: Receiver
    choice: Choice
    coordinates: Coordinates
    params: Any
    optimizer_state: Any
    best: Any
    history: dict[str, Any] = field(
        default_factory=lambda: {"loss": [], "validation": [], "best_step": 0}
    )

    @property
    def weights(self) -> dict[str, Any]:
        """The present weights, by name."""
        return self.coordinates.weights(self.params)

    @property
    def values(self) -> dict[str, float]:
        """The single numbers among them, as they are used."""
        values = self.choice.values(self.receiver, self.weights)
        alone = self.coordinates.variables is not None
        return scalar_values(self.receiver.module, self.params) if alone else values

    def to_json(self) -> dict[str, Any]:
        """All that is needed to go on."""
        arrays = (self.params, self.optimizer_state, self.best)
        return {"arrays": tree_to_json(arrays), "history": self.history}

    def restore(self, stored: dict[str, Any]) -> None:
        """Invert `to_json`."""
        arrays = tree_from_json((self.params, self.optimizer_state, self.best), stored["arrays"])
        (self.params, self.optimizer_state, self.best), self.history = arrays, stored["history"]


class Trainer:
    """Trains the chosen weights of receivers that share a decoder, each with its own optimiser."""

    def __init__(
        self,
        link: Link,
        receivers: Sequence[Receiver],
        choices: Sequence[Choice],
        coordinates: Sequence[Coordinates],
        snr_range: tuple[float, float],
        settings: Settings,
    ) -> None:
        self.link, self.snr_range, self.settings = link, snr_range, settings
        self.learners, self._updates = [], []
        for receiver, choice, own in zip(receivers, choices, coordinates, strict=True):
            params = own.params(choice.read(link, receiver))
            optimizer = settings.optimizer_for(params, mixed=own.variables is None)
            state = optimizer.init(params)
            self.learners.append(Learner(receiver, choice, own, params, state, params))
            self._updates.append(jax.jit(optax.with_extra_args_support(optimizer).update))
        self._programs: dict[Any, Callable[..., Any]] = {}

    @property
    def step(self) -> int:
        """The steps done."""
        return len(self.learners[0].history["loss"])

    def advance(self) -> None:
        """Take one step. Validate before the first, after the last and a few times between."""
        settings = self.settings
        if self.step == 0:
            self._validate()
        link, receivers = self.current()
        parts = jax.device_get((link, Lineup.of(receivers)))
        choices = tuple(learner.choice for learner in self.learners)
        rest = choices, self.snr_range, settings.loss, settings.unroll
        shares = self._run(loss_and_gradient, self._frames(*parts), *parts, *rest)
        losses, gradients = jax.tree.map(lambda x: x.sum(0), shares)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((losses, gradients))):
            raise ValueError(
                f"the loss or its gradient is not finite at step {self.step + 1}; lower the "
                "learning rate, or look for a NaN in your own channel, detector or scaling"
            )
        for learner, update, loss, gradient in zip(
            self.learners, self._updates, losses, gradients, strict=True
        ):
            change, learner.optimizer_state = update(
                learner.coordinates.params(gradient),
                learner.optimizer_state,
                learner.params,
                value=loss,
            )
            moved = learner.coordinates.weights(optax.apply_updates(learner.params, change))
            kept = learner.choice.project(self.link, learner.receiver, moved)
            learner.params = learner.coordinates.params(kept)
            learner.history["loss"].append(float(f"{loss:.5g}"))
        if (settings.steps - self.step) % -(-settings.steps // _VALIDATIONS) == 0:
            self._validate()

    def current(self) -> tuple[Link, list[Receiver]]:
        """The link and the receivers with their present weights."""
        written = [
            x.choice.write(self.link, x.receiver, jax.device_get(x.weights)) for x in self.learners
        ]
        return written[0][0], [receiver for _, receiver in written]

    def summary(self) -> str:
        """The first few single numbers that are being learned."""
        values = [item for learner in self.learners for item in learner.values.items()]
        return " ".join(f"{name}={value:.3g}" for name, value in values[:4])

    def _run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with own_mesh():
            if function not in self._programs:
                self._programs[function] = pinned(function, *arguments, place=replicate)
            return gather(self._programs[function](*arguments))

    def _frames(self, link: Link, lineup: Lineup) -> tuple[Any, Any]:
        """This step's frames, and their shares of the loss."""
        seed, batch, target = self.settings.seed, self.settings.batch, self.settings.target_bler
        count = frames_per_step(batch, target) if target else batch
        if count == batch:
            return step_frames(link, seed, self.step, batch)
        addresses = frame_addresses(seed, Purpose.TRAINING, self.step * count, count)
        groups = dealt(link, addresses, np.zeros(count))[0]
        losses = self._run(screen, groups, link, lineup, self.snr_range, self.settings.unroll)
        offset = np.random.default_rng([seed, self.step]).random()
        index, shares = chosen(losses.reshape(-1, len(self.learners))[:count], batch, offset)
        return dealt(link, addresses[index], shares)

    def _validate(self) -> None:
        """Count block errors on the same frames every time, spread over the SNR range."""
        frames, errors = self.settings.validation_frames, np.zeros(len(self.learners), int)
        engine = Engine(*self.current())
        snrs = np.unique(np.linspace(*self.snr_range, _VALIDATION_SNRS))
        for part, snr_db in enumerate(snrs):
            span = frames * part // len(snrs), frames * (part + 1) // len(snrs)
            for outcome in engine.batches(
                snr_db, self.settings.seed, *span, None, Purpose.VALIDATION
            ):
                errors += outcome.block_errors.sum((0, 2))
        for learner, count in zip(self.learners, errors, strict=True):
            records = learner.history["validation"]
            # A tie goes to the later step, which has seen more frames.
            if all(count <= record["block_errors"] for record in records):
                learner.best, learner.history["best_step"] = learner.params, self.step
            if frames:
                counts = {"blocks": frames * len(self.link.users), "block_errors": int(count)}
                records.append({"step": self.step, **counts, "values": learner.values})
