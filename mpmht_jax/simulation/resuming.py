"""Taking up a run folder: its lock, and the checks that its counts may be added to."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ldpc.runtime.checks import user_path
from mpmht_jax.execution.hosts import from_leader, is_leader
from mpmht_jax.results import folder
from mpmht_jax.results.results import Results
from mpmht_jax.simulation.engine import Engine
from mpmht_jax.simulation.fingerprints import not_reproduced
from mpmht_jax.storage.documents import PathLike
from mpmht_jax.storage.identity import require_same
from mpmht_jax.storage.locks import sole_writer

Save = Callable[[Results], None]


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
    if not all(segment.fingerprint.frames for segment in stored.segments):
        raise ValueError(
            f"release 0.1 or 0.2 wrote {path}, and kept no frames to replay. It still opens and "
            "plots, but cannot be added to; choose another folder"
        )
    require_same(stored.config, new.config, subject, fix)
    for segment in stored.segments:
        if found := not_reproduced(segment, engine):
            raise ValueError(
                f"{subject}: at {segment.snr_db:g} dB {'; '.join(found)}. If its settings are the "
                "same, a later release has corrected its results; choose another folder"
            )
    results = dataclasses.replace(stored, labels=new.labels)
    if stored.names != new.names or not (path / folder.TABLE).exists():
        save(results)
    return results
