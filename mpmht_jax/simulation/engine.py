"""The link mapped over ranges of frames, on every device, in bounded memory."""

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

from ldpc.runtime.backend import use_backend
from ldpc.runtime.checks import check_integer, check_number
from ldpc.runtime.layout import is_wide, width
from mpmht_jax.execution.devices import (
    first_local_device,
    gather,
    on_every_device,
    own_mesh,
    replicate,
    scatter,
)
from mpmht_jax.execution.hosts import together
from mpmht_jax.execution.work import Work
from mpmht_jax.link.keys import Purpose, address_keys, frame_addresses
from mpmht_jax.link.link import Link, check_link, frame_bytes
from mpmht_jax.link.precision import exceeds_precision, warn_of_rounding
from mpmht_jax.link.receiver import Lineup, Receiver, Receivers, as_receivers
from mpmht_jax.link.run_frame import Outcome, try_frames
from mpmht_jax.link.skipping import only_if
from mpmht_jax.parts.own import own_parts
from mpmht_jax.parts.tracing import LINKS_KEPT, pinned, traced
from mpmht_jax.simulation.agreement import require_agreement
from mpmht_jax.simulation.labels import describe_setup
from mpmht_jax.simulation.probes import PROBE_SNRS, record_probes, sketch_trial
from mpmht_jax.simulation.setup_warnings import warn_of_hidden_gain
from mpmht_jax.storage.description import describe

MAX_BATCH = 2**20
MAX_SNR_DB = 200
_SHORT_POINT = 8  # batches


class Engine:
    """A compiled link and its receivers.

    A device works on one group of frames at a time. On a CPU the group's size depends on the link
    alone and groups begin at its multiples. A frame therefore meets the same instructions whatever
    the batch size or the device count, and its outcome does not even depend on rounding.
    """

    def __init__(self, link: Link, receivers: Sequence[Receiver], batch: int | None = None) -> None:
        check_link(link)
        warn_of_hidden_gain(link)
        if batch is not None:
            check_integer("batch", batch, 1, MAX_BATCH)
        # On the host, weights are valid in every process, and safe from a change in place.
        self.link, self.lineup = jax.device_get((link, Lineup.of(receivers)))
        devices, self.group = jax.device_count(), width(Work.LINK, frame_bytes(link))
        if is_wide():
            self.group = min(self.group, -(-batch // devices)) if batch else self.group
        else:
            batch = batch or devices * width(Work.CALL, frame_bytes(link))
        self.groups = devices * -(-(batch or 1) // (devices * self.group))
        self._programs: dict[Any, Callable[..., Any]] = {}

    def compile(self) -> None:
        """Compile without simulating, which also finds parts that do not fit together."""
        if not self._programs:
            self._call(0.0, 0, Purpose.EVALUATION, 0, 0, None)()

    def require_agreement(self, job: str, **request: Any) -> None:
        """Require the same `request`, link and receivers in all processes. Call it first."""
        if jax.process_count() > 1:
            setup = describe_setup(self.link, self.lineup.receivers) | describe(request)
            # Programs of different shapes would hang in the collective that gathers the probes.
            require_agreement(job, setup | {"batch": [self.groups, self.group]})
            require_agreement(job, {"probes": self.probes()})

    def probes(self) -> dict[str, Any]:
        """What the link and its receivers do here, as `storage/identity.py` compares it."""
        count, step = len(PROBE_SNRS), self.groups * self.group // jax.device_count()
        snrs = np.pad(PROBE_SNRS, (0, -count % step), "edge")
        sketches = [
            self._call(snrs[start : start + step], 0, Purpose.PROBE, start, count - start, None)()[
                1
            ]
            for start in range(0, count, step)
        ]
        return record_probes(np.concatenate(sketches)[:count], self.link, self.lineup)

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
        snr_db = check_number("snr_db", snr_db, -MAX_SNR_DB, MAX_SNR_DB)
        double = exceeds_precision(self.link, snr_db)
        # A user's part need not work in float64, and a TPU has none.
        if double and (own_parts((self.link, self.lineup)) or jax.default_backend() == "tpu"):
            double = False
            warn_of_rounding(snr_db)
        started: deque[tuple[Callable[[], Any], slice]] = deque()
        for number in itertools.count():
            # A long point keeps a batch ahead, so that the devices never wait for the host. A short
            # one would waste it, and several processes talk between batches.
            ahead = number >= _SHORT_POINT and jax.process_count() == 1
            while start < stop and len(started) <= ahead:
                skip = start % self.group
                count = min(stop - start, self.groups * self.group - skip)
                with jax.enable_x64(True) if double else nullcontext():
                    wait = self._call(snr_db, seed, purpose, start - skip, skip + count, active)
                started.append((wait, slice(skip, skip + count)))
                start += count
            if not started:
                return
            wait, wanted = started.popleft()
            yield jax.tree.map(itemgetter(wanted), wait()[0])

    def _call(
        self,
        snr_db: float | np.ndarray,
        seed: int,
        purpose: Purpose,
        start: int,
        count: int,
        active: Sequence[int] | None,
    ) -> Callable[[], tuple[Outcome, np.ndarray]]:
        """Start a batch whose first `count` frames are wanted. Return a wait for its results."""
        size, real = self.groups * self.group, jnp.result_type(float)
        frames = (
            frame_addresses(seed, purpose, start, size),
            np.resize(np.asarray(snr_db, real), size),
        )
        # Groups are dealt out in turn, so that a batch that is not full still uses every device.
        dealt = np.arange(self.groups).reshape(-1, jax.device_count()).T.ravel()
        kept = np.argsort(dealt)
        if purpose == Purpose.PROBE:  # every device gets the same frames, and we keep our own
            dealt = np.arange(self.groups) % (self.groups // jax.device_count())
            kept = kept.reshape(-1, jax.device_count())[:, first_local_device()]
        jobs = [x.reshape(self.groups, self.group, *x.shape[1:])[dealt] for x in frames]
        mask = np.array([active is None or i in active for i in range(len(self.lineup.receivers))])
        jobs = scatter((*jobs, dealt * self.group < count))
        arguments = jobs, self.link, self.lineup, mask, np.bool_(purpose == Purpose.PROBE)
        with own_mesh():
            if real not in self._programs:
                self._programs[real] = pinned(_run_groups, *arguments, place=replicate)
            results = self._programs[real](*arguments)
        return lambda: jax.tree.map(lambda x: np.concatenate(x[kept]), gather(results))


def map_frames(
    link: Link,
    receivers: Receivers,
    snr_db: float,
    frames: int,
    *,
    seed: int = 0,
    first_frame: int = 0,
    batch: int | None = None,
    backend: str | None = None,
) -> Outcome:
    """The outcome of each of `frames` frames, as NumPy arrays that lead with that axis.

    Memory holds one batch, and 6 bytes per frame and receiver. `simulate` keeps only counts.
    """
    with together(), use_backend(backend):
        check_integer("frames", frames, 1, 2**31)
        check_integer("first_frame", first_frame, 0)
        engine = Engine(link, as_receivers(receivers), batch)
        request = {"snr_db": snr_db, "frames": frames, "seed": seed, "first_frame": first_frame}
        engine.require_agreement("map_frames", **request)
        parts = list(engine.batches(snr_db, seed, first_frame, first_frame + frames))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)


@functools.partial(traced, keep=LINKS_KEPT)
def _run_groups(
    jobs: Any, link: Link, lineup: Lineup, active: jax.Array, probing: jax.Array
) -> Any:
    def of_group(addresses: jax.Array, snr_db: jax.Array) -> tuple[Outcome, jax.Array]:
        trial = try_frames(address_keys(addresses), link, lineup, snr_db, active)
        return trial.outcome, only_if(probing, lambda: sketch_trial(trial, link, lineup))

    def on_device(jobs: Any) -> Any:
        return jax.lax.map(lambda job: only_if(job[2], lambda: of_group(*job[:2])), jobs)

    return on_every_device(on_device)(jobs)
