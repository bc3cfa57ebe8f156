"""The call and the result that every detector shares."""

from dataclasses import dataclass
from typing import Any, Protocol

import jax
import numpy as np
from jax.typing import ArrayLike

from ldpc.runtime.arrays import is_array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Detection:
    """What a detector found. Bits run stream by stream; a field it cannot give is None.

    Attributes:
        llr: ln P(0)/P(1), `[..., total bits]`. NaN for a vector with a non-finite input.
        bits: Hard decisions as uint8, `[..., total bits]`; if left out, the signs of `llr`.
        symbols: The points that `bits` label, `[..., Nt]`. Your own detector may leave them
            out; `modulate(bits, bits_per_symbol)` gives them.
        alpha: The normalised rank of each bit's competitor in the list, in [0, 1].
        agreement: The share of orders (one per pivot) whose best path has each decided bit.
        nodes: Nodes visited in the real-valued tree, `[...]`.
        truncated: Whether the search of a vector hit its node budget, `[...]`.
        order_costs: Only if asked for with `by_order=True`: the least cost that each order found
            with each bit at 0 and at 1, `[..., orders, 2, total bits]`; +∞ where it has no such
            path. Their difference is the order's own LLR.
        operations: Real arithmetic operations, `[...]`, as docs/reference/cost.md counts them.
        preparation: The part of those that is the vector's share of preparing its channel.
    """

    llr: jax.Array
    bits: jax.Array = None  # type: ignore[assignment]
    symbols: jax.Array | None = None
    alpha: jax.Array | None = None
    agreement: jax.Array | None = None
    nodes: jax.Array | None = None
    truncated: jax.Array | None = None
    order_costs: jax.Array | None = None
    operations: jax.Array | None = None
    preparation: jax.Array | None = None

    def __post_init__(self) -> None:
        if self.bits is None and is_array(self.llr):
            object.__setattr__(self, "bits", (self.llr < 0).astype("uint8"))


class Detector(Protocol):
    """Maps `y[..., Nr]`, `h[..., Nr, Nt]` and the noise variance to a `Detection`, or LLRs.

    One that also takes `prior=` LLRs, and then returns extrinsic ones, can be iterated with the
    decoder.
    """

    def __call__(self, y: ArrayLike, h: ArrayLike, noise: ArrayLike) -> Detection: ...


class WantsPosteriors(Protocol):
    """A detector whose priors are the decoder's a-posteriori LLRs, if this is True.

    Any other gets the extrinsic ones.
    """

    @property
    def wants_posteriors(self) -> bool: ...


class GivesOrderCosts(Protocol):
    """A detector whose `Detection` has `order_costs`, if it is called with `by_order=True`."""

    def __call__(self, y: ArrayLike, h: ArrayLike, noise: ArrayLike, *, by_order: bool) -> Any: ...


def as_detection(found: Any) -> Any:
    """What a detector returned, as a `Detection` if it was real LLRs alone."""
    alone = is_array(found) and jax.dtypes.issubdtype(found.dtype, np.floating)
    return Detection(found) if alone else found
