"""Goodput: the information bits that arrive, per vector or, on a slot, in Mbit/s."""

from typing import Any

import numpy as np

from mpmht_jax.results import intervals
from mpmht_jax.results.intervals import Estimate
from mpmht_jax.results.moments import flipped, moments, user_moments
from mpmht_jax.results.tally import Tally


def goodput_unit(config: dict[str, Any]) -> str:
    """That of a run."""
    return "Mbit/s" if "slot" in config["link"] else "bits per vector"


def peak_goodputs(config: dict[str, Any], labels: dict[str, Any]) -> np.ndarray:
    """That of each user, `[users]`, if no block is lost. Every slot carries data."""
    slot = config["link"].get("slot")
    microseconds = slot and 15_000 / slot["scs"]
    return np.array(labels["payload_bits"]) / (microseconds or labels["vectors"])


def goodput(tally: Tally, labels: dict[str, Any], peaks: np.ndarray, index: int) -> Estimate:
    """That of receiver `index`, over all users. Retransmissions take slots, and deliver blocks.

    Only for users with equal blocks is it known how their errors go together. For others the
    interval is the sum of their own.
    """
    metric = "bler" if tally.deliveries is None else "throughput"
    if (peaks == peaks[0]).all():
        lost = [moments(tally, labels, metric, index).rate(index)] * len(peaks)
    elif tally.deliveries is None:
        lost = [intervals.binomial(errors, tally.frames) for errors in tally.block_errors[index]]
    else:
        lost = [user_moments(tally, labels, metric, index, i).rate(0) for i in range(len(peaks))]
    return Estimate(*(peaks @ np.array(list(map(flipped, lost)), float)).tolist())
