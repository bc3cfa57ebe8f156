"""What each metric counts in a frame, as the sums from which its rate and intervals follow."""

from typing import Any, NamedTuple

import numpy as np

from ldpc.runtime.checks import check_choice
from mpmht_jax.results import intervals
from mpmht_jax.results.intervals import Estimate
from mpmht_jax.results.tally import Tally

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
    sums = tally.deliveries[:2].sum(2), tally.delivery_products
    return _lost(metric, *sums, tally.frames, len(sizes), most, indices)


def user_moments(
    tally: Tally, labels: dict[str, Any], metric: str, index: int, user: int
) -> Moments:
    """One of `DELIVERY` for one user of one receiver, which becomes receiver 0."""
    slots, delivered, _, squares, product = tally.deliveries[:, index, user]
    products = np.array([[squares, product], [product, delivered]], object)
    sums = np.array([[slots], [delivered]], object)
    return _lost(metric, sums, products, tally.frames, 1, labels["transmissions"], (0,))


def check_metric(metric: str, labels: dict[str, Any]) -> None:
    """Require a metric that a run with these labels has."""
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


def _lost(
    metric: str,
    sums: np.ndarray,
    products: np.ndarray,
    frames: int,
    users: int,
    most: Any,
    indices: Any,
) -> Moments:
    """From the slots and the delivered blocks `[2, receivers]`, and all their products."""
    (slots, delivered), count = sums, sums.shape[1]
    if metric == "residual_bler" or most == 1:
        squares = frames * users**2 - users * np.add.outer(delivered, delivered)
        return Moments(
            frames * users - delivered, squares + products[count:, count:], frames, users
        )
    # The throughput is a ratio of two sums. To first order, a frame moves it by (delivered −
    # throughput · slots) over the mean slots of a frame, and most by losing every slot.
    mean = np.maximum(slots.astype(float), 1) / frames
    throughput = delivered.astype(float) / frames / mean
    lost, moves = 1 - throughput, np.vstack([np.diag(throughput), -np.eye(count)]) / mean
    squares = frames * np.outer(lost, lost) + moves.T @ products.astype(float) @ moves
    scale = max(lost[i] + throughput[i] * most * users / mean[i] for i in indices)
    return Moments(frames * users * lost, users**2 * squares, frames, users * scale, scale)
