"""Keeping a fingerprint of a point's own frames, and running those frames again."""

import numpy as np

from mpmht_jax.link.keys import Purpose, frame_addresses
from mpmht_jax.results.tally import Segment
from mpmht_jax.simulation.engine import Engine, Sketched, Sketches
from mpmht_jax.simulation.sketches import OUTCOMES, SAMPLES
from mpmht_jax.storage.fingerprint import Fingerprint, mismatches

# A point keeps its first frames, and each receiver's first that fail: at a low BLER only those show
# the decoder's limits and the retransmissions.
_FIRST, _FAILED = 8, 16
_NUDGE_DB = 2e-5  # some twenty rounding errors of the noise
_AT_RESOLUTION = 0.06  # twice the gap seen in one stored run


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
