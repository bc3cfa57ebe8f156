"""The link mapped over ranges of frames, on every device, in bounded memory."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ldpc.runtime.backend import use_backend
from ldpc.runtime.checks import check_integer, check_number
from mpmht_jax.execution.devices import AXIS, on_every_device, scatter
from mpmht_jax.link.keys import Purpose, address_keys, frame_addresses
from mpmht_jax.link.link import Link
from mpmht_jax.link.receiver import Receiver, Receivers, as_receivers
from mpmht_jax.link.reception import only_if
from mpmht_jax.link.run_frame import Outcome, check_link, count_errors

MAX_BATCH = 2**20
MAX_SNR_DB = 200
_ACCELERATOR_GROUP = 1024
_CPU_SHARE = 256  # frames per device and call; the stop rules and Ctrl-C act only between calls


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
        # On the host, parameters are valid in every process and tied to no device.
        self.link, self.receivers = link, jax.device_get(tuple(receivers))
        devices = jax.device_count()
        if jax.default_backend() == "cpu":
            self.group = _cpu_group(link)
            batch = batch or devices * max(_CPU_SHARE, self.group)
        else:
            self.group = -(-batch // devices) if batch else _ACCELERATOR_GROUP
        self.groups = devices * -(-(batch or 1) // (devices * self.group))

    def compile(self) -> None:
        """Compile without simulating, which also finds parts that do not fit together."""
        self._call(0.0, 0, Purpose.EVALUATION, 0, 0, None)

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
        check_number("snr_db", snr_db, -MAX_SNR_DB, MAX_SNR_DB)
        while start < stop:
            skip = start % self.group
            count = min(stop - start, self.groups * self.group - skip)
            outcome = self._call(snr_db, seed, purpose, start - skip, skip + count, active)
            yield Outcome(*(field[skip : skip + count] for field in outcome))
            start += count

    def _call(
        self,
        snr_db: float,
        seed: int,
        purpose: Purpose,
        start: int,
        count: int,
        active: Sequence[int] | None,
    ) -> Outcome:
        addresses = frame_addresses(seed, purpose, start, self.groups * self.group)
        # Groups are dealt out in turn, so that a batch that is not full still uses every device.
        dealt = np.arange(self.groups).reshape(-1, jax.device_count()).T.ravel()
        jobs = (addresses.reshape(self.groups, self.group, -1)[dealt], dealt * self.group < count)
        mask = np.array([active is None or i in active for i in range(len(self.receivers))])
        outcome = _run_groups(scatter(jobs), self.link, self.receivers, float(snr_db), mask)
        return Outcome(*(np.concatenate(np.asarray(x)[np.argsort(dealt)]) for x in outcome))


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
    check_integer("frames", frames, 1, 2**31)
    check_integer("first_frame", first_frame, 0)
    with use_backend(backend):
        engine = Engine(link, as_receivers(receivers), batch)
        parts = list(engine.batches(snr_db, seed, first_frame, first_frame + frames))
    return Outcome(*map(np.concatenate, zip(*parts, strict=True)))


def _cpu_group(link: Link) -> int:
    """A power of two from 16 to 256 that keeps a group's arrays near the cache."""
    values = link.vectors * (link.rx * link.streams + sum(link.stream_bits))
    return 2 ** int(np.clip(np.log2(2**18 / values), 4 if values > 2**14 else 5, 8))


@functools.partial(jax.jit, static_argnames="link")
def _run_groups(jobs: Any, link: Link, receivers: Any, snr_db: float, active: Any) -> Outcome:
    def on_device(jobs: Any, receivers: Any, snr_db: jax.Array, active: jax.Array) -> Outcome:
        def run(job: tuple[jax.Array, jax.Array]) -> Outcome:
            keys, wanted = address_keys(job[0]), job[1]
            return only_if(wanted, lambda: count_errors(keys, link, receivers, snr_db, active))

        return jax.lax.all_gather(jax.lax.map(run, jobs), AXIS, tiled=True)

    return on_every_device(on_device)(jobs, receivers, snr_db, active)
