"""The `probes` of a configuration, which `storage/identity.py` compares without running it."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from mpmht_jax.frames.run_frame import try_frames
from mpmht_jax.link.changed_frames import corrections
from mpmht_jax.link.keys import Purpose, frame_addresses
from mpmht_jax.parts.own import initial_key, own_parts
from mpmht_jax.parts.tracing import outline, split_parts
from mpmht_jax.simulation.engine import Engine
from mpmht_jax.storage.fingerprint import rounded
from mpmht_jax.storage.identity import EDITION

_USUAL_SNRS = np.linspace(-4, 40, 32)[:25]  # Stored runs hold the sketches of these frames.
_BAND_DB = 20


def probes(engine: Engine, snrs: Sequence[float] | None) -> dict[str, Any]:
    """What the user's parts do on fixed frames: at the usual SNRs, and near any other `snrs`."""
    link, lineup, programs = engine.link, engine.lineup, {}
    values: dict[str, Any] = {}
    if own_parts((link, lineup)):
        bands = {_BAND_DB * round(snr / _BAND_DB) for snr in snrs or [60]} - {0, _BAND_DB}
        places = {"": _USUAL_SNRS} | {f" at {x} dB": np.full(16, x) for x in sorted(bands)}
        for place, snr_db in places.items():
            addresses = frame_addresses(0, Purpose.PROBE, 0, len(snr_db))
            found = engine.sketches(addresses, snr_db, here=True)
            values |= {name + place: rounded(x) for name, x in found.items()}
        arrays, join = split_parts((initial_key(0)[None], link, lineup, 0.0))
        program = jax.make_jaxpr(lambda arrays: try_frames(*join(arrays)).outcome)(arrays)
        programs["link or its receivers"] = outline(program)
    known = {"edition": EDITION, "corrections": corrections(link)}
    return {"values": values, "programs": programs} | known


def joined(links: Sequence[dict[str, Any]], others: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The probes of several links and of `others`, such as an optimiser, as those of one job."""
    ends = ["", *(f" on link {i}" for i in range(1, len(links))), *[""] * len(others)]
    named = list(zip(ends, [*links, *others], strict=True))
    return links[0] | {
        kind: {name + end: x for end, one in named for name, x in one[kind].items()}
        for kind in ("values", "programs")
    }
