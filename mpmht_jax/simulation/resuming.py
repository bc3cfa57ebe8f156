"""Taking up a run folder: its lock, and keeping and replaying some frames of each point."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ldpc.runtime.checks import user_path
from mpmht_jax.core.description import require_same
from mpmht_jax.core.documents import PathLike, sole_writer
from mpmht_jax.core.hosts import from_leader, is_leader
from mpmht_jax.link.keys import Purpose, frame_addresses
from mpmht_jax.simulation.engine import Engine, Sketched, Sketches
from mpmht_jax.simulation.results import folder
from mpmht_jax.simulation.results.fingerprint import Fingerprint, mismatches
from mpmht_jax.simulation.results.results import Results
from mpmht_jax.simulation.results.tally import Segment
from mpmht_jax.simulation.sketches import OUTCOMES, SAMPLES

# A point keeps its first frames, and each receiver's first that fail: at a low BLER only those show
# the decoder's limits and the retransmissions.
_FIRST, _FAILED = 8, 16
_NUDGE_DB = 2e-5  # some twenty rounding errors of the noise
_AT_RESOLUTION = 0.06  # twice the gap seen in one stored run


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


def still_wanted(segment: Segment) -> Sketched:
    """Which further frames its fingerprint may take."""
    if len(segment.fingerprint.frames) < _FIRST:
        return Sketched.ALL
    return Sketched.FAILED if _short(segment.fingerprint, segment.active) else Sketched.NONE


def extended(segment: Segment, stop: int, sketches: Sketches) -> Fingerprint:
    """Its fingerprint once it reaches `stop`, given `sketches` of the frames from its end on."""
    kept, endings = segment.fingerprint, (SAMPLES, *(f" {i}" for i in segment.active))
    sketches = {name: x for name, x in sketches.items() if name.endswith(endings)}
    short, places = _short(kept, segment.active), np.arange(stop - segment.stop)
    failed = np.any([sketches[name][places] for name in short], 0)
    for place in places[(places < _FIRST) | failed].tolist():
        if len(kept.frames) < _FIRST or any(sketches[name][place] for name in short):
            kept = kept.with_frame(segment.stop + place, {n: x[place] for n, x in sketches.items()})
            short = _short(kept, segment.active)
    return kept


def not_reproduced(segment: Segment, engine: Engine) -> list[str]:
    """The stages at which the frames of its fingerprint now go otherwise."""
    frames, stored = segment.fingerprint.frames, segment.fingerprint.values
    addresses = np.vstack([frame_addresses(segment.seed, Purpose.EVALUATION, x, 1) for x in frames])
    now = engine.sketches(addresses, segment.snr_db)
    if not mismatches(stored, now):
        return []
    nudged = engine.sketches(addresses, segment.snr_db + _NUDGE_DB)
    return mismatches(stored, now, nudged, _filter_rounding(segment.snr_db, engine))


def _filter_rounding(snr_db: float, engine: Engine) -> float:
    """How far another processor moves a sketch, by rounding a Wiener filter's eigenvalues."""
    headroom = engine.highest_snr - snr_db
    return _AT_RESOLUTION * 10 ** (-headroom / 10) if headroom >= 0 else 0


def _short(kept: Fingerprint, active: tuple[int, ...]) -> list[str]:
    """The outcomes of the receivers of which it has too few failures."""
    names = [OUTCOMES.format(i) for i in active]
    return [name for name in names if sum(map(bool, kept.values.get(name, ()))) < _FAILED]
