"""Counting frames at one SNR after another until a stop rule holds, saving on the way."""

import dataclasses
import itertools
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import itemgetter

import jax

from ldpc.runtime.checks import check_integer, check_number
from mpmht_jax.core.hosts import from_leader
from mpmht_jax.core.progress import deferred_interrupt, progress_bar
from mpmht_jax.receiver.effort import Effort
from mpmht_jax.simulation.engine import Engine, Sketches
from mpmht_jax.simulation.results.costs import costs_of
from mpmht_jax.simulation.results.metrics import as_loss
from mpmht_jax.simulation.results.outcome import Outcome
from mpmht_jax.simulation.results.results import Results
from mpmht_jax.simulation.results.tally import Segment, Tally
from mpmht_jax.simulation.resuming import extended, still_wanted
from mpmht_jax.simulation.setup_checks import warn_of_flipped_sign

# Errors are looked at only after whole multiples of this many frames. Where a point ends then
# depends on neither the batch size, the device count nor interruptions.
CHECK_EVERY = 256
SAVE_SECONDS = 2.0


def next_save(began: float) -> float:
    """When to save again, after a save that `began` then. A large file is written less often."""
    return time.monotonic() + max(SAVE_SECONDS, 20 * (time.monotonic() - began))


@dataclass(frozen=True)
class StopRules:
    """When a point ends, and when a curve does; `simulate` documents the fields."""

    min_errors: int
    max_frames: int
    max_seconds: float | None
    stop_below: float | None

    def __post_init__(self) -> None:
        check_integer("min_errors", self.min_errors, 0)
        check_integer("max_frames", self.max_frames, 1, 2**62)
        if self.max_seconds is not None:
            check_number("max_seconds", self.max_seconds, 0, strict=True)
        if self.stop_below is not None:
            check_number("stop_below", self.stop_below, 0, 1, strict=True)

    def counted_enough(self, segment: Segment) -> bool:
        """Whether the frames or every receiver's errors suffice."""
        frames = segment.tally.frames
        enough = 0 < self.min_errors <= _fewest_errors(segment) and frames % CHECK_EVERY == 0
        return enough or frames >= self.max_frames

    def out_of_time(self, segment: Segment) -> bool:
        """Whether the point has had its time, over all invocations."""
        limit = self.max_seconds
        return limit is not None and from_leader(lambda: segment.seconds >= limit)

    def expected_frames(self, segment: Segment) -> int:
        """Where the point is likely to end, for the time left."""
        frames, errors = segment.tally.frames, _fewest_errors(segment)
        limits = [float(self.max_frames)]
        if self.min_errors and errors:
            limits.append(frames * self.min_errors / errors)
        if self.max_seconds and segment.seconds:
            limits.append(frames * self.max_seconds / segment.seconds)
        return max(frames, int(min(limits)))


class Counter:
    """Extends `results`, which always holds whole frames only, and passes it to `save` now and
    then, and on leaving its context.
    """

    def __init__(
        self,
        engine: Engine,
        results: Results,
        rules: StopRules,
        save: Callable[[Results], None],
        progress: bool,
    ) -> None:
        self.engine, self.results, self.rules, self.progress = engine, results, rules, progress
        self._save, self._saved, self._due = save, results, 0.0

    def __enter__(self) -> "Counter":
        return self

    def __exit__(self, *_: object) -> None:
        with deferred_interrupt():
            self._save_changes()

    def run(self, snrs: Iterable[float], metric: str) -> Results:
        """Simulate rising SNRs until they, or all curves of `metric`, end."""
        active = tuple(range(len(self.results.names)))
        for snr_db in snrs:
            self.run_point(snr_db, active)
            if (floor := self.rules.stop_below) is not None:
                here = tuple(x for x in self.results.segments if x.snr_db == snr_db)
                point = dataclasses.replace(self.results, segments=here)
                values = {i: point.curve(i, metric)[snr_db].value for i in active}
                active = tuple(i for i in active if as_loss(values[i], metric) >= floor)
            if not active:
                break
        for row in {row.receiver: row for row in self.results.rows}.values():
            warn_of_flipped_sign(row)
        return self.results

    def _resumed(self, snr_db: float, active: tuple[int, ...]) -> Segment:
        """The longest stored segment that has all `active` receivers, or a new one."""
        config = self.results.config
        tally = Tally.empty(self.results.labels)
        new = Segment(snr_db, config["seed"], config["first_frame"], active, 0.0, tally)
        stored = [s for s in self.results.segments if s.snr_db == snr_db]
        return max([new, *(s for s in stored if {*active} <= {*s.active})], key=lambda s: s.stop)

    def run_point(self, snr_db: float, active: tuple[int, ...]) -> None:
        """Simulate the receivers numbered in `active` at one SNR, until a stop rule holds."""
        segment, rules = self._resumed(snr_db, active), self.rules
        if rules.counted_enough(segment) or rules.out_of_time(segment):
            return
        self.engine.compile()  # before the clock starts
        stop = segment.first_frame + rules.max_frames
        frames = segment.snr_db, segment.seed, segment.stop, stop, segment.active
        batches = self.engine.sketched_batches(*frames, wanted=lambda: still_wanted(segment))
        began = time.monotonic() - segment.seconds
        title, total = f"SNR {segment.snr_db:g} dB", rules.expected_frames(segment)
        with (
            progress_bar(self.progress, title, "frame", segment.tally.frames, total) as bar,
            deferred_interrupt() as raise_if_interrupted,
        ):
            for batch in batches:
                segment = self._count(segment, *batch, time.monotonic() - began)
                done = rules.counted_enough(segment) or rules.out_of_time(segment)
                bar.total = segment.tally.frames if done else rules.expected_frames(segment)
                bar.set_postfix_str(f"{_fewest_errors(segment)} errors", refresh=False)
                bar.update(segment.tally.frames - bar.n)
                raise_if_interrupted()
                if time.monotonic() > self._due:
                    self._save_changes()
                if done:
                    break

    def _count(
        self, old: Segment, outcome: Outcome, effort: Effort, sketches: Sketches, seconds: float
    ) -> Segment:
        """Add a batch to `old`, up to the check at which the point ends."""
        size = len(outcome.invalid)
        checks = range(CHECK_EVERY - old.tally.frames % CHECK_EVERY, size, CHECK_EVERY)
        new = old
        for start, stop in itertools.pairwise([0, *checks, size]):
            some, work = jax.tree.map(itemgetter(slice(start, stop)), (outcome, effort))
            tally = new.tally + Tally.of(some, costs_of(work, self.results.labels["vectors"]))
            new = dataclasses.replace(old, tally=tally, seconds=seconds)
            if self.rules.counted_enough(new):
                break
        new = dataclasses.replace(new, fingerprint=extended(old, new.stop, sketches))
        others = [segment for segment in self.results.segments if segment is not old]
        self.results = dataclasses.replace(self.results, segments=(*others, new))
        return new

    def _save_changes(self) -> None:
        if self.results is not self._saved:
            self._saved = self.results  # a save that fails is reported once, not tried again
            began = time.monotonic()
            self._save(self.results)
            self._due = next_save(began)


def _fewest_errors(segment: Segment) -> int:
    """In frames, the independent unit: users who fail together would end a point too early."""
    return min(segment.tally.failed_frames[index] for index in segment.active)
