"""Run folders. `run.json` is the record; the CSV files are derived from it and never read."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ldpc.runtime.checks import user_path
from mpmht_jax.core.description import require_same
from mpmht_jax.core.documents import PathLike, encode_document, sole_writer, write_atomically
from mpmht_jax.simulation.results.migration import RUN, open_stored
from mpmht_jax.simulation.results.results import Results
from mpmht_jax.simulation.results.rows import to_csv
from mpmht_jax.simulation.results.tally import Segment, distinct

RECORD, TABLE, LOCK = "run.json", "results.csv", ".lock"
INDEX, RERUN = "sweep.json", "rerun.toml"


def load_run(folder: PathLike) -> Results:
    """Read a run folder, finished or not."""
    path = user_path(folder)
    path = path if path.suffix == ".json" else path / RECORD
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist; give a folder that --out has written")
    with open_stored(path, RUN) as document:
        results = from_json(document)
        repr(results)  # a damaged label is found here, where the error can name the file
        return results


def save_run(results: Results, folder: Path) -> None:
    """Write a run folder. The caller holds its lock."""
    record = {folder / RECORD: encode_document(RUN, to_json(results))}
    tables = {folder / TABLE: to_csv(results.rows)}
    if len(results.labels["payload_bits"]) > 1:
        tables[folder / "users.csv"] = to_csv(results.user_rows)
    # The record goes last, so that tables are never older than a finished one. In a new folder
    # an empty record goes first, so that tables are never found without any.
    if not (folder / RECORD).exists():
        empty = Results(results.config, results.labels)
        write_atomically({folder / RECORD: encode_document(RUN, to_json(empty))})
    write_atomically(tables | record)


def stored_run(folder: Path) -> Results | None:
    """What `folder` holds, or None if it is free for any run."""
    if (folder / RECORD).exists():
        stored = load_run(folder / RECORD)
        return stored if stored.segments else None
    if (folder / TABLE).exists():
        raise ValueError(f"{folder} holds a {TABLE} but no {RECORD}; choose another folder")
    return None


def require_no_sweep(folder: Path) -> None:
    """Refuse to make a sweep's folder that of one run."""
    if (folder / INDEX).exists():
        raise ValueError(f"{folder} holds a sweep; choose another folder for a single run")


def merge_runs(runs: Sequence[Results | PathLike], out: PathLike | None = None) -> Results:
    """Add runs of one configuration with different seeds or frames. A frame counts once.

    Args:
        runs: Results, or run folders.
        out: A folder for the sum. One that holds frames missing from the sum is refused.
    """
    if isinstance(runs, str) or not isinstance(runs, Sequence) or not runs:
        raise ValueError(f"runs={runs!r} is not allowed; pass a list of run folders or Results")
    loaded = [run if isinstance(run, Results) else load_run(run) for run in runs]
    config = {**loaded[0].config, "seed": None, "first_frame": None}
    for place, (run, results) in enumerate(zip(runs, loaded, strict=True), start=1):
        name = f"run {place}" if isinstance(run, Results) else run
        if _release(results) != _release(loaded[0]):
            raise ValueError(
                f"release {_release(results)} counted {name} and {_release(loaded[0])} run 1, so "
                "their frames may differ; first extend the older one, which replays its frames"
            )
        require_same(
            {**results.config, "seed": None, "first_frame": None},
            config,
            f"{name} differs from run 1",
            "Merge only runs of one configuration; `mpmht plot` draws different ones together",
        )
    segments = _needed([segment for results in loaded for segment in results.segments])
    history = [invocation for results in loaded for invocation in results.history]
    history = [invocation for i, invocation in enumerate(history) if invocation not in history[:i]]
    merged = Results(config, loaded[0].labels, segments, tuple(history))
    if out is not None:
        _save_merged(merged, user_path(out))
    return merged


def to_json(results: Results) -> dict[str, Any]:
    """The body of `run.json`."""
    return {
        "config": results.config,
        "labels": results.labels,
        "history": list(results.history),
        "segments": [segment.to_json() for segment in results.segments],
    }


def from_json(body: dict[str, Any]) -> Results:
    """Invert `to_json`."""
    labels = body["labels"]
    segments = tuple(Segment.from_json(entry, labels) for entry in body["segments"])
    return Results(body["config"], labels, segments, tuple(body["history"]))


def _release(results: Results) -> str:
    """That which last added frames, such as 0.4. Only such a step may change any."""
    versions = [str(invocation.get("mpmht-jax")) for invocation in results.history]
    return ".".join(versions[-1].split(".")[:2]) if versions else ""


def _needed(segments: list[Segment]) -> tuple[Segment, ...]:
    """The segments that add frames for some receiver or pair of receivers."""
    needed = set()
    for snr_db, a, b in {(s.snr_db, a, b) for s in segments for a in s.active for b in s.active}:
        needed.update(distinct(s for s in segments if s.snr_db == snr_db and {a, b} <= {*s.active}))
    return tuple(segment for segment in dict.fromkeys(segments) if segment in needed)


def _save_merged(merged: Results, folder: Path) -> None:
    if folder.resolve().name.startswith("at_"):  # a sweep could not extend a sum
        require_no_sweep(folder.resolve().parent)
    with sole_writer(folder, folder / LOCK):
        require_no_sweep(folder)
        if stored := stored_run(folder):
            fix = "Choose another folder for the sum"
            require_same(stored.config, merged.config, f"{folder} holds another run", fix)
            if merge_runs([merged, stored]).rows != merged.rows:
                raise ValueError(f"{folder} holds frames that the sum lacks; list it as a run too")
        save_run(merged, folder)
