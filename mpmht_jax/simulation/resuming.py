"""Taking up a run folder: its lock, and the checks that its counts may be added to."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ldpc.runtime.checks import user_path
from mpmht_jax.execution.hosts import from_leader, is_leader
from mpmht_jax.link.precision import SINGLE_LIMIT_DB, exceeds_precision
from mpmht_jax.parts.own import own_parts
from mpmht_jax.results import folder
from mpmht_jax.results.results import Results
from mpmht_jax.results.tally import Segment, Tally
from mpmht_jax.simulation.engine import Engine
from mpmht_jax.simulation.fingerprints import not_reproduced
from mpmht_jax.storage.documents import PathLike, sole_writer
from mpmht_jax.storage.identity import EDITION, edition, require_same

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
        folder.require_no_sweep(path)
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
    for segment in stored.segments:
        if not segment.fingerprint.frames:
            _refuse_rounding_errors(segment, edition(stored.config), engine, subject)
        elif found := not_reproduced(segment, engine):
            raise ValueError(f"{subject}: at {segment.snr_db:g} dB {'; '.join(found)}. {fix}")
    current = edition(stored.config) == EDITION
    if not current and own_parts((engine.link, engine.lineup)):
        _recount(stored, engine, subject, fix)
    config = stored.config if current else new.config
    results = dataclasses.replace(stored, config=config, labels=new.labels)
    renamed = stored.labels["receivers"] != new.labels["receivers"]
    # Earlier tables had a wrong Eb/N0, or weighted several users' throughput wrongly.
    pooled = len(new.labels["payload_bits"]) > 1 and new.labels.get("transmissions", 1) > 1
    outdated = stored.labels.get("corrected") or (pooled and not current)
    if renamed or outdated or not (path / folder.TABLE).exists():
        save(results)
    return results


def _refuse_rounding_errors(segment: Segment, written: int, engine: Engine, subject: str) -> None:
    # Release 0.2 already took float64 beyond the detectors' limit, but not beyond an estimator's.
    single = not (written and exceeds_precision(engine.link, segment.snr_db, SINGLE_LIMIT_DB))
    if (
        single
        and exceeds_precision(engine.strictest, segment.snr_db)
        and segment.tally.block_errors.any()
    ):
        raise ValueError(
            f"{subject}: an earlier release counted its errors at {segment.snr_db:g} dB in "
            "float32, which cannot resolve that. It still opens and plots, but cannot be added "
            "to; start afresh in another place"
        )


def _recount(stored: Results, engine: Engine, subject: str, fix: str) -> None:
    """Without a fingerprint, only its counts tell what the user's own parts did in a run."""
    short = [s for s in stored.segments if s.tally.frames <= _MOST_RECOUNTED]
    if not short:
        raise ValueError(
            f"{subject}: an earlier release wrote it, and its points are too long to count again, "
            "so nothing shows that your own parts are as they were; start afresh in another place"
        )
    segment = max(short, key=lambda s: s.tally.block_errors.sum() / s.tally.frames)
    frames = segment.snr_db, segment.seed, segment.first_frame, segment.stop, segment.active
    then = segment.tally
    now = sum(map(Tally.of, engine.batches(*frames)), Tally.empty(stored.labels))
    pairs = {"bit errors": (then.bit_errors, now.bit_errors, max(stored.labels["payload_bits"]))}
    if now.deliveries is not None:
        pairs["slots"] = then.deliveries[0], now.deliveries[0], stored.labels["transmissions"]
    for name, (there, here, block) in pairs.items():
        if (abs(here - there) > 0.02 * there + block).any():  # Rounding can tip a block or two.
            raise ValueError(
                f"{subject}: its frames at {segment.snr_db:g} dB have {there.sum()} {name} there "
                f"and {here.sum()} here. {fix}"
            )
