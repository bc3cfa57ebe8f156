"""The link mapped over ranges of frames, on every device, in bounded memory."""

import enum
import functools
import itertools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.checks import check_integer, check_number
from ldpc.runtime.layout import is_wide, width
from mpmht_jax.core.devices import (
    gather,
    on_every_device,
    own_mesh,
    replicate,
    scatter,
)
from mpmht_jax.core.tile_sizes import Work
from mpmht_jax.core.tracing import LINKS_KEPT, pinned, traced
from mpmht_jax.link.keys import Purpose, address_keys, frame_addresses
from mpmht_jax.link.link import Link, check_link, frame_bytes
from mpmht_jax.link.measured_gains import with_measured_gains
from mpmht_jax.receiver.effort import Effort
from mpmht_jax.receiver.front_end import with_factorised_filters
from mpmht_jax.receiver.precision import (
    double_precision,
    highest_snr,
    resolution_db,
)
from mpmht_jax.receiver.receiver import Receiver, ReceiverBank
from mpmht_jax.receiver.skipping import only_if
from mpmht_jax.simulation.results.outcome import Outcome
from mpmht_jax.simulation.run_frame import try_frames
from mpmht_jax.simulation.setup_checks import (
    check_default_widths,
    estimating,
    residual_power,
    warn_of_misstated_variance,
)
from mpmht_jax.simulation.sketches import sketch_trial

MAX_BATCH = 2**20
MAX_SNR_DB = 200
_SHORT_POINT = 8  # batches


Sketches = dict[str, np.ndarray]


class Sketched(enum.IntEnum):
    """Which frames of a batch get sketches. The others may show zeros."""

    NONE = 0
    FAILED = 1
    ALL = 2


class Engine:
    """A compiled link and its receivers.

    A device works on one group of frames at a time. On a CPU the group's size depends on the link
    alone and groups begin at its multiples. A frame therefore meets the same instructions whatever
    the batch size or the device count, and its outcome does not even depend on rounding.
    """

    def __init__(self, link: Link, receivers: Sequence[Receiver], batch: int | None = None) -> None:
        check_link(link)
        if batch is not None:
            check_integer("batch", batch, 1, MAX_BATCH)
        # On the host, weights are valid in every process, and safe from a change in place.
        self.link, self.bank = jax.device_get((link, ReceiverBank.of(receivers)))
        self.highest_snr = highest_snr(self.link, self.bank.receivers)
        devices, self.group = jax.device_count(), width(Work.LINK, frame_bytes(link))
        if is_wide():
            self.group = min(self.group, -(-batch // devices)) if batch else self.group
        else:
            batch = batch or devices * width(Work.CALL, frame_bytes(link))
        self.groups = devices * -(-(batch or 1) // (devices * self.group))
        measured = jax.device_get(with_measured_gains(self.link))
        self._ahead = measured, with_factorised_filters(measured, self.bank)
        self._programs: dict[Any, Callable[..., Any]] = {}

    @property
    def batch(self) -> dict[str, list[int]]:
        """The groups and frames of a call, on which processes must agree or they would hang."""
        return {"batch": [self.groups, self.group]}

    def compile(self) -> None:
        """Compile without simulating, which also finds parts that do not fit together."""
        if not self._programs:
            self._call(frame_addresses(0, Purpose.EVALUATION, 0, 0), 0.0, None, Sketched.NONE)()

    def batches(
        self,
        snr_db: float,
        seed: int,
        start: int,
        stop: int,
        active: Sequence[int] | None = None,
        purpose: Purpose = Purpose.EVALUATION,
    ) -> Iterator[Outcome]:
        """NumPy outcomes for frames `start` to `stop`, a batch at a time.

        Only the receivers numbered in `active` are run, and the others show no errors.
        """
        found = self.sketched_batches(snr_db, seed, start, stop, active, purpose)
        return (outcome for outcome, *_ in found)

    def sketched_batches(
        self,
        snr_db: float,
        seed: int,
        start: int,
        stop: int,
        active: Sequence[int] | None,
        purpose: Purpose = Purpose.EVALUATION,
        wanted: Callable[[], Sketched] = lambda: Sketched.NONE,
    ) -> Iterator[tuple[Outcome, Effort, Sketches]]:
        """`batches`, with their work and the sketches that are `wanted` when a batch starts."""
        snr_db = check_number("snr_db", snr_db, -MAX_SNR_DB, MAX_SNR_DB)
        # A search only brackets the waterfall, and an estimator's rounding does not move that.
        searching = purpose == Purpose.SEARCH
        beyond = snr_db > (resolution_db(self.link, None) if searching else self.highest_snr)
        for index, receiver in enumerate(self.bank.receivers):
            if purpose == Purpose.EVALUATION and (active is None or index in active):
                check_default_widths(self.link, receiver, snr_db)
        started: deque[tuple[Callable[[], Any], slice, bool]] = deque()
        unchecked = purpose == Purpose.EVALUATION and bool(estimating(self.link, self.bank))
        for number in itertools.count():
            # A long point keeps a batch ahead, so that the devices never wait for the host. A short
            # one would waste it, and several processes talk between batches.
            ahead = number >= _SHORT_POINT and jax.process_count() == 1
            while start < stop and len(started) <= ahead:
                skip = start % self.group
                count = min(stop - start, self.groups * self.group - skip)
                addresses = frame_addresses(seed, purpose, start - skip, skip + count)
                sketched = Sketched.ALL if unchecked else wanted()
                wait = self._call(addresses, snr_db, active, sketched, beyond)
                started.append((wait, slice(skip, skip + count), unchecked))
                start, unchecked = start + count, False
            if not started:
                return
            wait, frames, check = started.popleft()
            outcome, effort, sketches, residuals = jax.tree.map(itemgetter(frames), wait())
            for one in residuals if check else ():
                warn_of_misstated_variance(one, snr_db)
            yield outcome, effort, sketches

    def sketches(self, addresses: np.ndarray, snr_db: float) -> Sketches:
        """Those of the frames `addresses[frames, 5]`."""
        step, how = self.groups * self.group, (None, Sketched.ALL, snr_db > self.highest_snr)
        found = [
            self._call(addresses[i : i + step], snr_db, *how)()[2]
            for i in range(0, len(addresses), step)
        ]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(addresses)], *found)

    def _call(
        self,
        addresses: np.ndarray,
        snr_db: float,
        active: Sequence[int] | None,
        sketched: Sketched,
        precise: bool = False,
    ) -> Callable[[], tuple[Outcome, Effort, Sketches, Any]]:
        """Start a batch that begins with these frames. Return a wait for its results."""
        size, devices = self.groups * self.group, jax.device_count()
        # Groups are dealt out in turn, so that a batch that is not full still uses every device.
        dealt = np.arange(self.groups).reshape(-1, devices).T.ravel()
        kept = np.argsort(dealt)
        mask = np.array([active is None or i in active for i in range(len(self.bank.receivers))])
        with own_mesh(), double_precision(snr_db) if precise else nullcontext():
            real = jnp.result_type(float)
            frames = np.resize(addresses, (size, 5)), np.resize(np.asarray(snr_db, real), size)
            jobs = [x.reshape(self.groups, self.group, *x.shape[1:])[dealt] for x in frames]
            jobs = scatter((*jobs, dealt * self.group < len(addresses)))
            parts = (self.link, self.bank) if precise else self._ahead
            arguments = jobs, *parts, mask, np.int32(sketched)
            if real not in self._programs:
                self._programs[real] = pinned(_run_groups, *arguments, place=replicate)
            results = self._programs[real](*arguments)
        return lambda: jax.tree.map(lambda x: np.concatenate(x[kept]), gather(results))


@functools.partial(traced, keep=LINKS_KEPT)
def _run_groups(
    jobs: Any, link: Link, bank: ReceiverBank, active: jax.Array, sketched: jax.Array
) -> Any:
    def of_group(addresses: jax.Array, snr_db: jax.Array) -> tuple[Any, ...]:
        trial = try_frames(address_keys(addresses), link, bank, snr_db, active)
        failed = trial.outcome.block_errors.any()
        wanted = sketched >= jnp.where(failed, int(Sketched.FAILED), int(Sketched.ALL))

        def look() -> tuple[Any, Any]:
            views = (trial.views[i] for i in estimating(link, bank))
            residuals = [residual_power(trial.sent, view, link) for view in views]
            return sketch_trial(trial, link, bank), residuals

        return trial.outcome, trial.effort, *only_if(wanted, look)

    def on_device(jobs: Any) -> Any:
        return jax.lax.map(lambda job: only_if(job[2], lambda: of_group(*job[:2])), jobs)

    return on_every_device(on_device)(jobs)
