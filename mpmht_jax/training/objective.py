"""The loss of one link at one step. At a low BLER, its gradient is from frames near failure."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ldpc.runtime.layout import width
from mpmht_jax.core.devices import gather, on_every_device, own_mesh, replicate
from mpmht_jax.core.own_parts import own_parts
from mpmht_jax.core.tile_sizes import Work
from mpmht_jax.core.tracing import LINKS_KEPT, pinned, traced
from mpmht_jax.link.keys import Purpose, frame_addresses
from mpmht_jax.link.link import Link, counted, frame_bytes
from mpmht_jax.receiver.receiver import Receiver, ReceiverBank
from mpmht_jax.simulation.engine import Engine
from mpmht_jax.simulation.loss import frame_losses
from mpmht_jax.simulation.results.outcome import Outcome
from mpmht_jax.training.differences import count_failures, transmissions
from mpmht_jax.training.gradient import dealt, keys_and_snrs, loss_and_gradient, step_frames
from mpmht_jax.training.learner import Learner
from mpmht_jax.training.settings import Settings

_VALIDATION_SNRS = 4
_FAILING = 0.1  # About this share of a batch then fails, and the rest come close.
_BY_CHANCE = 0.05  # This share of a batch is drawn whatever its loss, which bounds the weights.


class Objective:
    """A link at its SNRs, with a receiver for each of the learners, who share its frames."""

    def __init__(
        self,
        link: Link,
        receivers: Sequence[Receiver],
        learners: Sequence[Learner],
        snr_range: tuple[float, float],
        settings: Settings,
    ) -> None:
        self.link, self.snr_range, self.settings = link, snr_range, settings
        self._pairs = list(zip(learners, receivers, strict=True))
        self._programs: dict[Any, Callable[..., Any]] = {}
        self._frames: Any = None

    def draw(self, step: int) -> None:
        """Take the frames of `step`, with their shares of the loss."""
        seed, batch, target = self.settings.seed, self.settings.batch, self.settings.target_bler
        count = frames_per_step(batch, target) if target else batch
        addresses = frame_addresses(seed, Purpose.TRAINING, step * count, count)
        if self.settings.counted:
            group = width(Work.LINK, frame_bytes(self.link))
            self._frames = dealt(self.link, addresses, np.ones(count), group)
        elif count == batch:
            self._frames = step_frames(self.link, seed, step, batch)
        else:
            groups = dealt(self.link, addresses, np.zeros(count))[0]
            losses = self._run(screen, groups, {}, self.snr_range, self.settings.unroll)
            offset = np.random.default_rng([seed, step]).random()
            index, shares = chosen(losses.reshape(-1, len(self._pairs))[:count], batch, offset)
            self._frames = dealt(self.link, addresses[index], shares)

    def gradients(self, trial: dict[Learner, Any]) -> tuple[np.ndarray, list[Any]]:
        """Each learner's loss and its gradient in the weights: those in `trial`, or its own."""
        choices = tuple(learner.choice for learner, _ in self._pairs)
        rest: list[Any] = [choices, self.snr_range, self.settings.loss, self.settings.unroll]
        if own_parts((self.link, [receiver for _, receiver in self._pairs])):
            rest.append([learner.reports for learner, _ in self._pairs])
        shares = self._run(loss_and_gradient, self._frames, trial, *rest)
        return jax.tree.map(lambda x: x.sum(0), shares)

    def rates(self, trial: dict[Learner, Any]) -> np.ndarray:
        """Each learner's share of transmissions that fail, as a mean over the users."""
        sent, failed = self._run(count_failures, self._frames, trial, self.snr_range).sum(0)
        return (failed / sent).mean(1)

    def validate(self) -> np.ndarray:
        """Blocks sent and failed `[2, learners, users]`, on the same frames every time.

        They are spread over the SNR range. Only the counted loss includes retransmissions.
        """
        frames, engine = self.settings.validation_frames, Engine(*self._placed({}))
        snrs = np.unique(np.linspace(*self.snr_range, _VALIDATION_SNRS))
        counts = np.zeros((2, len(self._pairs), len(counted(self.link))), int)
        for part, snr_db in enumerate(snrs):
            span = frames * part // len(snrs), frames * (part + 1) // len(snrs)
            for found in engine.batches(
                snr_db, self.settings.seed, *span, None, Purpose.VALIDATION
            ):
                outcome = found if self.settings.counted else Outcome(*found[:3])
                counts += np.sum(transmissions(outcome), 1)
        return counts

    def _placed(self, trial: dict[Learner, Any]) -> tuple[Link, list[Receiver]]:
        both = [learner.placed(self.link, r, trial.get(learner)) for learner, r in self._pairs]
        return both[0][0], [receiver for _, receiver in both]

    def _run(self, function: Callable[..., Any], frames: Any, trial: Any, *rest: Any) -> Any:
        link, receivers = self._placed(trial)
        arguments = frames, *jax.device_get((link, ReceiverBank.of(receivers))), *rest
        with own_mesh():
            if function not in self._programs:
                self._programs[function] = pinned(function, *arguments, place=replicate)
            return gather(self._programs[function](*arguments))


def frames_per_step(batch: int, target_bler: float) -> int:
    """How many frames are decoded to find a `batch` that is worth its gradients."""
    return batch * math.ceil(_FAILING / target_bler)


@functools.partial(traced, keep=LINKS_KEPT)
def screen(
    addresses: Any,
    link: Link,
    bank: ReceiverBank,
    snr_range: tuple[float, float],
    unroll: int | None,
) -> jax.Array:
    """The smooth block error `[groups, group, receivers]` of `addresses[groups, group, 5]`."""

    def of_group(addresses: jax.Array) -> jax.Array:
        keys, snr_db = keys_and_snrs(addresses, snr_range)
        return frame_losses(keys, link, bank, snr_db, "decoder", unroll).T

    return on_every_device(functools.partial(jax.lax.map, of_group))(addresses)


def chosen(losses: np.ndarray, batch: int, offset: float) -> tuple[np.ndarray, np.ndarray]:
    """`batch` of the frames with `losses[frames, receivers]`, and a share for each.

    Over an `offset` that is uniform in [0, 1), any sum with these shares is on average the mean
    over all frames. A frame's chance follows the gradient of the smooth block error.
    """
    gradients = np.nan_to_num(np.float64(losses) * (1 - losses), nan=1).sum(1) + 1e-30
    chances = (1 - _BY_CHANCE) * gradients / gradients.sum() + _BY_CHANCE / len(gradients)
    index = np.searchsorted(np.cumsum(chances)[:-1], (np.arange(batch) + offset) / batch)
    return index, 1 / (len(gradients) * batch * chances[index])
