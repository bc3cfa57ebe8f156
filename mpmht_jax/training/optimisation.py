"""The optax loop, for one or several receivers that share their frames."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mpmht_jax.execution.devices import gather, own_mesh, replicate
from mpmht_jax.link.keys import Purpose, frame_addresses
from mpmht_jax.link.link import Link
from mpmht_jax.link.receiver import Lineup, Receiver
from mpmht_jax.parts.tracing import pinned
from mpmht_jax.simulation.engine import Engine
from mpmht_jax.storage.trees import tree_from_json, tree_to_json
from mpmht_jax.training.choice import Choice, Named
from mpmht_jax.training.gradient import dealt, loss_and_gradient, step_frames
from mpmht_jax.training.screening import chosen, frames_per_step, screen
from mpmht_jax.training.settings import Settings

_VALIDATIONS = 4
_VALIDATION_SNRS = 4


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
    """Trains the chosen weights of receivers that share a decoder, each with its own optimiser."""

    def __init__(
        self,
        link: Link,
        receivers: Sequence[Receiver],
        choice: Choice,
        snr_range: tuple[float, float],
        settings: Settings,
    ) -> None:
        self.link, self.receivers, self.choice = link, receivers, choice
        self.snr_range, self.settings, self.learners, self._updates = snr_range, settings, [], []
        for receiver in receivers:
            params = jax.tree.map(jnp.asarray, choice.read(link, receiver))
            optimizer = settings.optimizer_for(params, mixed=isinstance(choice, Named))
            self.learners.append(Learner(params, optimizer.init(params), params))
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
        rest = self.choice, self.snr_range, settings.loss, settings.unroll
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
                gradient, learner.optimizer_state, learner.params, value=loss
            )
            moved = optax.apply_updates(learner.params, change)
            learner.params = self.choice.project(self.link, self.receivers[0], moved)
            learner.history["loss"].append(float(f"{loss:.5g}"))
        if (settings.steps - self.step) % -(-settings.steps // _VALIDATIONS) == 0:
            self._validate()

    def current(self) -> tuple[Link, list[Receiver]]:
        """The link and the receivers with their present weights."""
        pairs = zip(self.receivers, self.learners, strict=True)
        written = [self.choice.write(self.link, r, jax.device_get(one.params)) for r, one in pairs]
        return written[0][0], [receiver for _, receiver in written]

    def summary(self) -> str:
        """The first few single numbers that are being learned."""
        pairs = zip(self.receivers, self.learners, strict=True)
        values = [item for r, one in pairs for item in self.choice.values(r, one.params).items()]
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
        for receiver, learner, count in zip(self.receivers, self.learners, errors, strict=True):
            records = learner.history["validation"]
            # A tie goes to the later step, which has seen more frames.
            if all(count <= record["block_errors"] for record in records):
                learner.best, learner.history["best_step"] = learner.params, self.step
            if frames:
                counts = {"blocks": frames * len(self.link.users), "block_errors": int(count)}
                values = self.choice.values(receiver, learner.params)
                records.append({"step": self.step, **counts, "values": values})
