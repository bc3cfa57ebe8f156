"""A number for each stage of a frame's way, which any change in that stage is likely to move."""

import jax
import jax.numpy as jnp

from mpmht_jax.core.own_parts import own_parts
from mpmht_jax.link.link import Link
from mpmht_jax.link.user_groups import each_user
from mpmht_jax.receiver.front_end import Vectors
from mpmht_jax.receiver.passes import decodes_itself
from mpmht_jax.receiver.receiver import ReceiverBank
from mpmht_jax.simulation.run_frame import Trial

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


def sketch_trial(trial: Trial, link: Link, bank: ReceiverBank) -> dict[str, jax.Array]:
    """A sketch `[frames]` of each stage, under the name by which messages and files know it."""
    found = {SAMPLES: _of_samples(trial, bank)}
    failed, *more = (x.astype(float) for x in (trial.outcome.block_errors, *trial.outcome[3:]))
    for i, (receiver, soft) in enumerate(zip(bank.receivers, trial.soft, strict=True)):
        own = each_user(link, trial.posteriors[i]) if decodes_itself(link, receiver.decoder) else ()
        decisions = (soft.bits,) if own_parts(receiver.detector) else ()
        found[f"LLRs of receiver {i}"] = sketch(soft.llr, *own, *decisions)
        # It is 0 unless a first transmission failed.
        counts = jnp.concatenate([x[:, i] for x in (failed, *more)], -1)
        weighted = counts * jnp.arange(1, counts.shape[1] + 1, dtype=float)[None]
        found[OUTCOMES.format(i)] = failed[:, i].max(1) * weighted.sum(1)
        if (later := trial.later[i]) is not None:
            found[f"retransmissions of receiver {i}"] = sketch(later)
    return found


def _of_samples(trial: Trial, bank: ReceiverBank) -> jax.Array:
    """Behind the front end if all receivers share one, and otherwise before."""
    view = trial.seen if any(bank.front_ends) else trial.views[0]
    planes = [view.y.real, view.y.imag]
    if isinstance(view, Vectors):
        planes += [view.h.real.sum(-1), view.h.imag.sum(-1)]
    sigma = jnp.sqrt(view.noise).reshape(view.noise.shape + (1,) * (4 - view.noise.ndim))
    return sketch(*(x / sigma for x in planes))
