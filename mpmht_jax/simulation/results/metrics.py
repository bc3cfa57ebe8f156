"""What each metric counts in a frame, as the sums from which its rate and interval follow."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ldpc.runtime.checks import check_choice
from mpmht_jax.simulation.results import intervals
from mpmht_jax.simulation.results.intervals import Estimate
from mpmht_jax.simulation.results.tally import Tally

RATES = ("bler", "ber")
DELIVERY = ("throughput", "residual_bler")
"""The metrics that only a link with transport blocks has."""


class Moments(NamedTuple):
    """A rate is `scale` times the errors over `units` per frame."""

    errors: np.ndarray  # [receivers]
    products: np.ndarray  # [receivers, receivers]
    frames: int
    units: Any
    scale: float = 1

    @property
    def covariance(self) -> np.ndarray:
        """Of one frame's errors, `[receivers, receivers]`."""
        exact = self.frames * self.products - np.outer(self.errors, self.errors)
        return exact.astype(float) / self.frames**2

    def rate(self, index: int) -> Estimate:
        """One receiver's."""
        found = intervals.rate(self.errors[index], self.products[index, index], *self[2:4])
        return Estimate(*(min(self.scale * x, 1.0) for x in found))

    def difference(self, a: int, b: int) -> Estimate:
        """The rate of receiver `a` less that of `b`."""
        errors, products = self[:2]
        sums = (errors[a], errors[b]), (products[a, a], products[b, b]), products[a, b]
        found = intervals.difference(*sums, *self[2:4])
        return Estimate(*(min(max(self.scale * x, -1.0), 1.0) for x in found))


def moments(tally: Tally, labels: dict[str, Any], metric: str, *indices: int) -> Moments:
    """For the receivers `indices`. Of the throughput they count what is lost, 1 − throughput."""
    sizes, most = labels["payload_bits"], labels.get("transmissions")
    if metric == "ber":
        return Moments(tally.bit_errors.sum(1), tally.bit_products, tally.frames, sum(sizes))
    if metric == "bler":
        return Moments(tally.block_errors.sum(1), tally.block_products, tally.frames, len(sizes))
    if metric == "residual_bler" or most == 1:
        count = len(tally.invalid)
        squares = tally.delivery_products[count:, count:]
        return _undelivered(tally.deliveries[1].sum(1), squares, tally.frames, len(sizes))
    products = tally.delivery_products if len(sizes) == 1 else tally.user_products
    return _lost_throughput(tally.deliveries, products, tally.frames, most, indices)


def user_moments(
    tally: Tally, labels: dict[str, Any], metric: str, index: int, user: int
) -> Moments:
    """One of `DELIVERY` for one user of one receiver, which becomes receiver 0."""
    sums, most = tally.deliveries[:, index : index + 1, user : user + 1], labels["transmissions"]
    if metric == "residual_bler" or most == 1:
        return _undelivered(sums[1, 0], sums[1], tally.frames, 1)
    return _lost_throughput(sums, None, tally.frames, most, (0,))


def check_metric(metric: str, labels: dict[str, Any]) -> None:
    """Require a metric that a run with these labels has."""
    if metric == "goodput":
        raise ValueError(
            "metric 'goodput' serves curves, plots, tables and sweeps; here use bler, or on a slot "
            "throughput"
        )
    check_choice("metric", metric, RATES + DELIVERY)
    if metric in DELIVERY and "transmissions" not in labels:
        raise ValueError(
            f"metric {metric!r} needs transport blocks, which {labels['link']} has not; add --slot "
            "(mj.SlotLink), or use bler"
        )


def as_loss(value: float, metric: str) -> float:
    """A value of `metric`, on the scale that falls with the SNR."""
    return 1 - value if metric == "throughput" else value


def flipped(estimate: Estimate) -> Estimate:
    """1 less the estimate: from what is lost to the throughput, or back."""
    return Estimate(1 - estimate.value, 1 - estimate.high, 1 - estimate.low)


def _undelivered(delivered: np.ndarray, products: np.ndarray, frames: int, users: int) -> Moments:
    """From the delivered blocks `[receivers]`, and their products."""
    squares = frames * users**2 - users * np.add.outer(delivered, delivered) + products
    return Moments(frames * users - delivered, squares, frames, users)


def _lost_throughput(
    deliveries: np.ndarray, products: np.ndarray | None, frames: int, most: Any, indices: Any
) -> Moments:
    """Every user sends in every slot, so the throughput is the mean of the users' own.

    Each of those is a ratio of two sums. To first order, a frame moves it by (delivered −
    throughput · slots) over the mean slots of a frame, and most by losing every slot.
    """
    slots, delivered, _, squares, product = deliveries.astype(float)  # [receivers, users]
    (count, users), mean = slots.shape, np.maximum(slots, 1) / frames
    each = delivered / frames / mean
    if products is None:
        # All that is known is each user's variance, so take the worst case for a sum of users and
        # for a difference of receivers.
        own = np.sqrt((each**2 * squares - 2 * each * product + delivered).clip(0)) / mean
        spread = np.outer(own.mean(1), own.mean(1)) * (2 * np.eye(count) - 1)
    else:
        moves = np.vstack([block_diag(*x[..., None]) for x in (each / mean, -1 / mean)]) / users
        spread = moves.T @ products.astype(float) @ moves
    lost = 1 - each.mean(1)
    scale = max(lost[i] + (each[i] * most / mean[i]).mean() for i in indices)
    sums = frames * np.outer(lost, lost) + spread
    return Moments(frames * users * lost, users**2 * sums, frames, users * scale, scale)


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
