"""LMMSE where the channel is well conditioned, and the multi-pivot search where it is not."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ldpc.runtime.backend import dispatch
from ldpc.runtime.checks import match_choice
from ldpc.runtime.sharding import varying
from mpmht_jax.core.names import NAMES
from mpmht_jax.core.part import Part, in_range, real, void_unless
from mpmht_jax.core.tile_sizes import Work
from mpmht_jax.core.tracing import traced
from mpmht_jax.detectors.baselines.linear import LMMSE
from mpmht_jax.detectors.detection import Detection, Detector
from mpmht_jax.detectors.driver.inputs import Inputs, batch_shape, checked_arrays, flatten, sharing
from mpmht_jax.detectors.driver.operations import covariance
from mpmht_jax.detectors.driver.tiling import tile_size
from mpmht_jax.detectors.multipivot.mpmht import MPMHT
from mpmht_jax.detectors.multipivot.soft_mpmht import SoftMPMHT
from mpmht_jax.signals.condition_number import log_condition
from mpmht_jax.signals.modulation import BitsPerSymbol, checked_bits_per_symbol

# An accelerator could take all vectors as one group, which both detectors would then see. It gets
# this many groups instead, once each has enough vectors to keep it busy.
_GROUPS, _BUSY = 8, 2**13

_SEARCHES: dict[str, Callable[..., Detector]] = {
    "paper": MPMHT,
    "sorted": partial(MPMHT, orders="sorted"),
    "soft": SoftMPMHT,
}


@dataclass(frozen=True)
class Switching(Part):
    """Chooses a detector for each channel by the condition number of `log_condition`.

    Channels are gathered by their choice, so the search runs only on those that need it, also
    under `jit` and `vmap`. A vector left to LMMSE has α = 0, so no rank-aware scaling touches it,
    and agreement 1.

    Attributes:
        bits_per_symbol: One number, or one per stream.
        threshold: The search takes the channels whose κ exceeds this. κ is at least 1.
        search: `paper` or `sorted` for `MPMHT`, `soft` for `SoftMPMHT`.
    """

    bits_per_symbol: BitsPerSymbol
    threshold: float = real(1.5, 1)
    search: str = "paper"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("bits_per_symbol", checked_bits_per_symbol(self.bits_per_symbol))
        self._set("search", match_choice("search", self.search, _SEARCHES, NAMES))

    def __call__(self, y: ArrayLike, h: ArrayLike, noise: ArrayLike) -> Detection:
        """Detect `y[..., Nr]`, given `h[..., Nr, Nt]` and the noise variance, scalar or `[...]`."""
        y, h, noise, _ = checked_arrays(self.bits_per_symbol, y, h, noise)
        return self._detect(y, h, noise)

    @traced
    def _detect(self, y: jax.Array, h: jax.Array, noise: jax.Array) -> Detection:
        # Dispatch folds a `vmap` into the batch, where it would otherwise run both branches.
        detector, inputs = varying((self, flatten(y, h, noise)))
        found: Any = dispatch(Switching._run, None, inputs, shared=(detector,))
        batch, streams = batch_shape(y, h, noise), h.shape[-1]
        # Both detectors go on from the Gram matrix, and all but the paper's from its inverse.
        inverse = covariance(streams) * (self.search == "paper") * (found.nodes > 0).astype(int)
        choosing = (inverse + 2 * streams).astype(found.llr.dtype)
        share = (found.preparation * inputs.y.shape[1] + choosing) / sharing(batch, h, noise)
        operations = found.operations - found.preparation + share
        llr = void_unless(in_range(self), found.llr)
        found = replace(found, llr=llr, operations=operations, preparation=share)
        return jax.tree.map(lambda x: x.reshape(batch + x.shape[2:]), found)

    def _run(self, inputs: Inputs) -> Detection:
        """Detect a flattened batch; the results are `[C, V, ...]`."""
        detectors = _SEARCHES[self.search](self.bits_per_symbol), LMMSE(self.bits_per_symbol)
        count, held, _ = inputs.y.shape
        if count * held == 0:
            return _call(detectors[0], inputs)
        # At most one group is seen by both detectors. It holds its input and three results.
        numbers = 4 * math.prod(inputs.h.shape[1:]) + 120 * inputs.h.shape[-1]
        vectors = min(tile_size(Work.SWITCHING, numbers), max(count * held // _GROUPS, _BUSY))
        size = min(max(vectors // held, 1), count)
        hard = log_condition(inputs.h, inputs.noise) > jnp.log(self.threshold).astype(
            inputs.noise.dtype
        )
        # Counting sorts the hard channels to the front; the last group is filled with repeats.
        before = jnp.cumsum(hard) - hard.astype(int)
        place = jnp.where(hard, before, hard.sum() + jnp.arange(count) - before)
        order = jnp.zeros_like(place).at[place].set(jnp.arange(count), unique_indices=True)
        groups = jnp.pad(order, (0, -count % size), "edge").reshape(-1, size)

        def run_group(members: jax.Array) -> Detection:
            part, chosen = jax.tree.map(lambda x: x[members], (inputs, hard))
            return _either(*detectors, part, chosen)

        found = jax.lax.map(run_group, groups)
        return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[place], found)


def _either(search: Detector, linear: Detector, inputs: Inputs, hard: jax.Array) -> Detection:
    """`search` for the channels that are `hard`, else `linear`. One that none needs is skipped."""
    shapes = jax.eval_shape(partial(_call, search), inputs)
    blank = varying(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes), inputs)

    def equalise() -> Detection:
        found = _call(linear, inputs)
        agreement = jax.tree.map(jnp.ones_like, blank.agreement)
        return replace(found, alpha=blank.alpha, agreement=agreement)

    searched = jax.lax.cond(hard.any(), lambda: _call(search, inputs), lambda: blank)
    equalised = jax.lax.cond(hard.all(), lambda: blank, equalise)
    return jax.tree.map(
        lambda a, b: jnp.where(hard.reshape(-1, *[1] * (a.ndim - 1)), a, b), searched, equalised
    )


def _call(detector: Detector, inputs: Inputs) -> Detection:
    return detector(inputs.y, inputs.h[:, None], inputs.noise[:, None])
