"""A few numbers that tell what a link and its receivers do; `storage/identity.py` compares them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.link.changed_frames import corrections
from mpmht_jax.link.link import Link
from mpmht_jax.link.receiver import Lineup
from mpmht_jax.link.reception import decodes_itself
from mpmht_jax.link.run_frame import Trial, try_frames
from mpmht_jax.parts.own import initial_key, own_parts
from mpmht_jax.parts.tracing import outline, split_parts

PROBE_SNRS = np.linspace(-4, 40, 32)
"""One probe frame at each, so that every link has frames below, in and above its waterfall."""


def sketch(*arrays: jax.Array) -> jax.Array:
    """One number for each item of `arrays[items, ...]`, which any change in them is likely to move.

    Stored runs hold these numbers, so the formula must never change.
    """
    total = jnp.zeros(len(arrays[0]), float)
    for array in arrays:
        x = jnp.arcsinh(jax.lax.collapse(array, 1).astype(float))
        weights = jnp.cos(jnp.arange(x.shape[1], dtype=float) % 1009 * 2.4)
        total += (abs(x) + 4 * x * weights[None]).mean(1)
    return total


def sketch_trial(trial: Trial, link: Link, lineup: Lineup) -> jax.Array:
    """`[frames, 1 + receivers]`: a sketch of the samples, and one of each receiver's LLRs."""
    frame, sigma = trial.frame, jnp.sqrt(trial.frame.noise)[..., None]
    planes = (frame.y.real, frame.y.imag, *(x.sum(-1) for x in (frame.h.real, frame.h.imag)))
    columns = [sketch(*(x / sigma for x in planes))]
    for receiver, soft, posteriors in zip(
        lineup.receivers, trial.soft, trial.posteriors, strict=True
    ):
        own = posteriors if decodes_itself(link, receiver.decoder) else ()
        decisions = (soft.bits,) if own_parts(receiver.detector) else ()
        columns.append(sketch(soft.llr, *own, *decisions))
    return jnp.stack(columns, axis=1)


def record_probes(sketches: np.ndarray, link: Link, lineup: Lineup) -> dict[str, Any]:
    """The `probes` of a stored configuration."""
    names = ["samples", *(f"LLRs of receiver {i}" for i in range(len(lineup.receivers)))]
    values = {name: rounded(column) for name, column in zip(names, sketches.T, strict=True)}
    programs = {}
    if own_parts((link, lineup)):
        arrays, join = split_parts((initial_key(0)[None], link, lineup, 0.0))
        program = jax.make_jaxpr(lambda arrays: try_frames(*join(arrays)).outcome)(arrays)
        programs["link or its receivers"] = outline(program)
    return {"values": values, "programs": programs, "corrections": corrections(link)}


def rounded(values: Any) -> list[float | None]:
    """Sketches as JSON values."""
    return [round(x, 5) if math.isfinite(x) else None for x in np.asarray(values).tolist()]
