"""Taking up a run folder: its lock, and the checks that its counts may be added to."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ldpc.runtime.checks import user_path
from mpmht_jax.execution.hosts import from_leader, is_leader
from mpmht_jax.link.precision import exceeds_precision
from mpmht_jax.results import folder
from mpmht_jax.results.results import Results
from mpmht_jax.results.sweeps import INDEX
from mpmht_jax.simulation.engine import Engine
from mpmht_jax.storage.documents import PathLike, sole_writer
from mpmht_jax.storage.identity import require_same

Save = Callable[[Results], None]
_MOST_RECOUNTED = 2**15


@contextmanager
def run_folder(out: PathLike | None) -> Iterator[tuple[Results | None, Save]]:
    """Lock `out`, and yield the run that it holds, if any, and the function that saves to it."""
    if out is None:
        yield None, lambda _: None
        return
    path = user_path(out)

    def claim() -> dict[str, Any] | None:
        held.enter_context(sole_writer(path, path / folder.LOCK))
        if (path / INDEX).exists():
            raise ValueError(f"{path} holds a sweep; choose another folder for a single run")
        if (stored := folder.stored_run(path)) is None:
            return None
        if stored.config["seed"] is None:
            raise ValueError(f"{path} holds merged runs; extend one of them, and merge again")
        return folder.to_json(stored)

    def save(results: Results) -> None:
        if is_leader():
            folder.save_run(results, path)

    with ExitStack() as held:
        body = from_leader(claim)
        yield folder.from_json(body) if body else None, save


def resumed(stored: Results, new: Results, engine: Engine, path: Path, save: Save) -> Results:
    """The counts of `stored` under the labels of `new`, if both are the same run."""
    subject = f"{path} holds a different run"
    fix = "Repeat its settings to resume it, or choose another folder"
    require_same(stored.config, new.config, subject, fix)
    if "probes" not in stored.config:
        _refuse_rounding_errors(stored, engine, subject)
        if new.config["probes"]["programs"]:
            _recount(stored, engine, subject, fix)
    config = stored.config if "probes" in stored.config else new.config
    results = dataclasses.replace(stored, config=config, labels=new.labels)
    renamed = stored.labels["receivers"] != new.labels["receivers"]
    if renamed or stored.labels.get("corrected") or not (path / folder.TABLE).exists():
        save(results)
    return results


def _refuse_rounding_errors(stored: Results, engine: Engine, subject: str) -> None:
    for segment in stored.segments:
        if exceeds_precision(engine.link, segment.snr_db) and segment.tally.block_errors.any():
            raise ValueError(
                f"{subject}: an earlier release counted its errors at {segment.snr_db:g} dB in "
                "float32, which cannot resolve that. It still opens and plots, but cannot be added "
                "to; start afresh in another place"
            )


def _recount(stored: Results, engine: Engine, subject: str, fix: str) -> None:
    """Without probes, only its counts tell what the user's own parts did in a run."""
    short = [s for s in stored.segments if s.tally.frames <= _MOST_RECOUNTED]
    if segment := max(
        short, key=lambda s: s.tally.block_errors.sum() / s.tally.frames, default=None
    ):
        frames = segment.seed, segment.first_frame, segment.stop, segment.active
        now = sum(x.bit_errors.sum((0, 2)) for x in engine.batches(segment.snr_db, *frames))
        then = segment.tally.bit_errors.sum(1)
        # Rounding can tip a block or two.
        if (abs(now - then) > 0.02 * then + max(stored.labels["payload_bits"])).any():
            raise ValueError(
                f"{subject}: its frames at {segment.snr_db:g} dB have {then.sum()} bit errors "
                f"there and {sum(now)} here. {fix}"  # type: ignore[arg-type]
            )
