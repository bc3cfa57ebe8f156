"""A number for each stage of a frame's way, which any change in that stage is likely to move."""

import jax
import jax.numpy as jnp

from mpmht_jax.frames.run_frame import Trial
from mpmht_jax.link.link import Link
from mpmht_jax.parts.own import own_parts
from mpmht_jax.receiver.receiver import Lineup
from mpmht_jax.receiver.reception import decodes_itself

SAMPLES, OUTCOMES = "samples", "outcomes of receiver {}"


def sketch(*arrays: jax.Array) -> jax.Array:
    """One number for each item of `arrays[items, ...]`.

    Stored runs hold these numbers, so the formula must never change.
    """
    total = jnp.zeros(len(arrays[0]), float)
    for array in arrays:
        x = jnp.arcsinh(jax.lax.collapse(array, 1).astype(float))
        weights = jnp.cos(jnp.arange(x.shape[1], dtype=float) % 1009 * 2.4)
        total += (abs(x) + 4 * x * weights[None]).mean(1)
    return total


def sketch_trial(trial: Trial, link: Link, lineup: Lineup) -> dict[str, jax.Array]:
    """A sketch `[frames]` of each stage, under the name by which messages and files know it."""
    view, sigma = trial.view, jnp.sqrt(trial.view.noise)[..., None]
    planes = (view.y.real, view.y.imag, *(x.sum(-1) for x in (view.h.real, view.h.imag)))
    found = {SAMPLES: sketch(*(x / sigma for x in planes))}
    failed, *more = (x.astype(float) for x in (trial.outcome.block_errors, *trial.outcome[3:]))
    for i, (receiver, soft) in enumerate(zip(lineup.receivers, trial.soft, strict=True)):
        own = trial.posteriors[i] if decodes_itself(link, receiver.decoder) else ()
        decisions = (soft.bits,) if own_parts(receiver.detector) else ()
        found[f"LLRs of receiver {i}"] = sketch(soft.llr, *own, *decisions)
        # It is 0 unless a first transmission failed.
        counts = jnp.concatenate([x[:, i] for x in (failed, *more)], -1)
        weighted = counts * jnp.arange(1, counts.shape[1] + 1, dtype=float)[None]
        found[OUTCOMES.format(i)] = failed[:, i].max(1) * weighted.sum(1)
        if (later := trial.later[i]) is not None:
            found[f"retransmissions of receiver {i}"] = sketch(later)
    return found
