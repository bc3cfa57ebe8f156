"""Turning any scaling into a table over rank and magnitude."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.backend import use_backend
from ldpc.runtime.checks import check_integer
from mpmht_jax.core.description import environment
from mpmht_jax.core.part import changed
from mpmht_jax.core.tracing import LINKS_KEPT, pinned, traced
from mpmht_jax.link.keys import MAX_INDEX, Purpose, address_keys, frame_addresses
from mpmht_jax.link.link import Link, check_link
from mpmht_jax.link.transmission import send
from mpmht_jax.receiver.front_end import view_of
from mpmht_jax.receiver.passes import receiver_keys
from mpmht_jax.receiver.precision import highest_snr, resolving
from mpmht_jax.receiver.receiver import Receiver, Receivers, detector_options, one_receiver
from mpmht_jax.receiver.scalings.rules import format_scaling
from mpmht_jax.receiver.scalings.table import TableScaling
from mpmht_jax.receiver.stages import by_vector, detect, scale
from mpmht_jax.simulation.labels import warn_if_trained_elsewhere
from mpmht_jax.simulation.recognising import describe_link, describe_receiver
from mpmht_jax.simulation.simulate import checked_snrs
from mpmht_jax.training.trained import Trained

_GROUP = 32
_CERTAIN = 60.0  # The chance that a larger LLR is wrong would underflow in the sums.
_USUAL_TABLE = TableScaling()


def distil(
    link: Link,
    receiver: Receivers,
    snr_db: float | None = None,
    table: TableScaling = _USUAL_TABLE,
    *,
    frames: int = 1024,
    seed: int = 0,
    backend: str | None = None,
) -> Trained:
    """The `table` that comes nearest to `receiver`'s scaling in its first pass.

    Each gain makes the mean LLR of its cell claim the mean error probability that the scaling
    gives there. A cell that no bit meets takes the gain of its whole column, or else 1.

    Args:
        snr_db: By default the middle of the SNRs at which the scaling was trained.
        frames: Training frames to average over, rounded up to a multiple of 32; at most 2**20.
    """
    check_link(link)
    receiver = one_receiver(receiver)
    snr_db = _checked_snr(receiver, snr_db)
    check_integer("frames", frames, 1, 2**20)
    check_integer("seed", seed, 0, MAX_INDEX)
    if not isinstance(table, TableScaling):
        raise ValueError(f"table={table!r:.60} is not allowed; pass mj.TableScaling(8, 8)")
    warn_if_trained_elsewhere(link, [receiver])

    def group(first: int) -> tuple:
        addresses = frame_addresses(seed, Purpose.TRAINING, first, _GROUP)
        return addresses, link, receiver, snr_db, (table.ranks, table.magnitudes)

    with use_backend(backend), resolving(highest_snr(link, [receiver]), snr_db):
        run, where = pinned(_sums, *group(0)), environment()
        sums = sum(np.float64(run(*group(first))) for first in range(0, frames, _GROUP))
    if not np.isfinite(sums).all():
        raise ValueError("some LLRs are not finite; look for a NaN in your own parts")
    gains = _gains(sums, _gains(np.sum(sums, 1, keepdims=True), 1.0))
    config = {"link": describe_link(link), **describe_receiver(receiver), "snr_db": [snr_db] * 2}
    config["distillation"] = {"frames": frames, "seed": seed}
    history = {"link": str(link), "snr_db": [snr_db] * 2, **where}
    history |= {"loss": [], "validation": [], "best_step": None}
    table = changed(table, gains=jnp.asarray(gains, jnp.float32))
    return Trained({"scaling.gains": table.gains}, config, history, format_scaling(table), table)


def _checked_snr(receiver: Receiver, snr_db: float | None) -> float:
    if receiver.scaling is None:
        raise ValueError("receiver has no scaling to distil; pass mj.Receiver(detector, trained)")
    if snr_db is None:
        if receiver.training is None:
            raise ValueError("snr_db is None, and the scaling was trained at none; give one")
        return float(np.mean(receiver.training.history["snr_db"]))
    if len(snrs := checked_snrs(snr_db)) > 1:
        raise ValueError(f"snr_db={snr_db} holds several SNRs; give one")
    return snrs[0]


def _gains(sums: Any, other: object) -> np.ndarray:
    count, size, wrong = sums
    with np.errstate(divide="ignore", invalid="ignore"):
        gains = np.log(count / wrong - 1) * count / size
    return np.where(np.isfinite(gains), gains, np.asarray(other))


@partial(traced, keep=LINKS_KEPT)
def _sums(
    addresses: jax.Array, link: Link, receiver: Receiver, snr_db: float, shape: tuple[int, int]
) -> jax.Array:
    """`[3, *shape]`: each cell's bits, their magnitudes, and their chances to be wrong."""
    keys = address_keys(addresses)
    own = receiver_keys(keys, (link, receiver))
    view = view_of(send(keys, link, snr_db)[1], link, receiver, own)
    found = detect(view, link, receiver.detector, own, **detector_options([receiver]))
    llr, taught = by_vector(link, found.llr), scale(view, link, receiver, found, own).llr
    cells = tuple(by_vector(link, x) for x in TableScaling(*shape).cells(found.llr, found.alpha))
    wrong = jax.nn.sigmoid(-jnp.minimum(taught * jnp.sign(llr), _CERTAIN))
    terms = jnp.ones_like(llr), jnp.minimum(jnp.abs(llr), _CERTAIN), wrong
    return jnp.stack([jnp.zeros(shape, llr.dtype).at[cells].add(term) for term in terms])
