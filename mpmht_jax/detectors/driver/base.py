"""The base of the detectors: a subclass writes `prepare` and `search`, and inherits the rest."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.runtime.backend import dispatch
from ldpc.runtime.layout import Sizes
from ldpc.runtime.sharding import varying
from mpmht_jax.core.part import Part, in_range, void_unless
from mpmht_jax.core.tile_sizes import Work
from mpmht_jax.core.tracing import traced
from mpmht_jax.detectors.detection import Detection
from mpmht_jax.detectors.driver.inputs import (
    MAX_STREAMS,
    Inputs,
    batch_shape,
    checked_arrays,
    flatten,
    sharing,
)
from mpmht_jax.detectors.driver.normalising import (
    condition_channel,
    condition_vector,
    square_channel,
    square_vector,
)
from mpmht_jax.detectors.driver.operations import Cost
from mpmht_jax.detectors.driver.tiling import in_rows, map_tiles, tile_size
from mpmht_jax.signals.loops import for_streams
from mpmht_jax.signals.modulation import (
    BitsPerSymbol,
    Constellation,
    checked_bits_per_symbol,
    modulate,
    per_stream,
)
from mpmht_jax.signals.planes import Planes


class TileDetection(NamedTuple):
    """The fields of a `Detection` with the batch last: `llr[total bits, T]`, `nodes[T]`.

    Without `bits`, the decisions are the signs of `llr` plus any prior. `nodes`, `operations`
    for the vector and `preparation` for its whole channel count what the detector's `cost` cannot
    know beforehand.
    """

    llr: jax.Array
    bits: jax.Array | None = None
    alpha: jax.Array | None = None
    agreement: jax.Array | None = None
    nodes: jax.Array | None = None
    truncated: jax.Array | None = None
    order_costs: jax.Array | None = None
    operations: jax.Array | None = None
    preparation: jax.Array | None = None


class Derivatives(NamedTuple):
    """Functions that equal a detector's `run`, to be differentiated in its place."""

    in_jax: Callable[[Inputs], TileDetection] | None = None
    with_kernels: Callable[[Inputs], TileDetection] | None = None


@dataclass(frozen=True)
class TiledDetector(Part, ABC):
    """Checks, broadcasts, normalises and tiles the input of a detector.

    The steps see T vectors at a time on the last axis. Their channel is always square and finite,
    with entries near 1 and a positive noise variance; it may be singular.

    Attributes:
        bits_per_symbol: One number, or one per stream.
    """

    bits_per_symbol: BitsPerSymbol
    # The row of the layout that sizes a tile, and whether all vectors take the same steps.
    work: ClassVar[Sizes] = Work.DETECTOR
    uniform: ClassVar[bool] = True
    max_streams: ClassVar[int] = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("bits_per_symbol", checked_bits_per_symbol(self.bits_per_symbol))

    def __call__(self, y: ArrayLike, h: ArrayLike, noise: ArrayLike) -> Detection:
        """Detect `y[..., Nr]`, given `h[..., Nr, Nt]` and the noise variance, scalar or `[...]`."""
        return self.detect(y, h, noise, None)

    @abstractmethod
    def prepare(self, h: Planes, noise: jax.Array) -> Any:
        """Turn `h[Nt, Nt, T]` and `noise[T]` into a pytree whose leaves all end in the axis T."""

    @abstractmethod
    def search(
        self, state: Any, y: Planes, noise: jax.Array, prior: jax.Array | None
    ) -> TileDetection:
        """Detect `y[Nt, T]` with what `prepare` returned; `prior` is `[total bits, T]`."""

    def check(self, receive: int, streams: int) -> None:
        """Raise a ValueError if this detector cannot serve a channel of this size."""

    def cost(self, receive: int, streams: int, prior: bool) -> Cost | None:
        """The work that is the same for every channel of this size, if it is counted."""
        return None

    def footprint(self, streams: int) -> int:
        """About how many real numbers one vector needs at once. This default fits a filter."""
        return 24 * streams**2 + 8 * streams * self._levels(streams)

    def tile(self, streams: int) -> int:
        """The most vectors that one step should see, in the layout that is in use."""
        return tile_size(self.work, self.footprint(streams))

    def kernel(self, streams: int) -> Callable[..., TileDetection] | None:
        """A compiled stand-in for `run` on the CPU, if there is one. It takes `llr_only=`."""
        return None

    def derivatives(self, streams: int) -> Derivatives:
        """The detector's own derivative rules. By default JAX differentiates `run`."""
        return Derivatives()

    def constellations(self, streams: int) -> tuple[Constellation, ...]:
        """The constellation of each stream."""
        return tuple(map(Constellation, per_stream(self.bits_per_symbol, streams)))

    def detect(
        self, y: ArrayLike, h: ArrayLike, noise: ArrayLike, prior: ArrayLike | None
    ) -> Detection:
        """The body of `__call__`, for a subclass whose call also takes `prior`."""
        return _detect(self, *self._checked(y, h, noise, prior))

    def _checked(self, *arguments: Any) -> tuple[jax.Array, jax.Array, jax.Array, Any]:
        y, h, noise, prior = checked_arrays(self.bits_per_symbol, *arguments)
        if h.shape[-1] > self.max_streams:
            name = type(self).__name__.removesuffix("ByOrder")
            raise ValueError(
                f"{name} takes 1 to {self.max_streams} streams, and h[..., Nr, Nt] has "
                f"{h.shape[-1]}; send fewer, or use LMMSE, ZF, MMSE-PIC or EP, which take "
                f"{MAX_STREAMS}"
            )
        self.check(*h.shape[-2:])
        return y, h, noise, prior

    def evaluate(self, inputs: Inputs) -> TileDetection:
        """`run`, or what stands in for it and for its derivatives."""
        streams = inputs.h.shape[-1]
        kernel, rules = self.kernel(streams), self.derivatives(streams)

        def stand_in(function: Callable[..., TileDetection] | None, **options: bool) -> Any:
            return function and (lambda _, inputs: function(inputs, **options))

        return dispatch(
            _run,
            stand_in(kernel),
            inputs,
            shared=(self,),
            lighter=stand_in(rules.in_jax),
            derivative=stand_in(rules.with_kernels),
            brief=stand_in(kernel, llr_only=True),
        )

    def run(self, inputs: Inputs) -> TileDetection:
        """Detect a flattened batch; the results are `[C, V, ...]`."""

        def prepare(h: Planes, noise: jax.Array) -> Any:
            square, reduction = square_channel(h)
            return self.prepare(square, noise), reduction

        def search(
            prepared: Any, y: Planes, noise: jax.Array, prior: jax.Array | None
        ) -> TileDetection:
            state, reduction = prepared
            return self.search(state, square_vector(reduction, y, inputs.h.shape[-1]), noise, prior)

        return self.in_tiles(prepare, search, inputs)

    def in_tiles(
        self, prepare: Callable[..., Any], search: Callable[..., TileDetection], inputs: Inputs
    ) -> TileDetection:
        """Run steps like this detector's, whose `h[Nr, Nt, T]` and `y[Nr, T]` keep all antennas."""
        receive, streams = inputs.h.shape[1:]
        tile = self.tile(streams)
        if receive > streams:
            numbers = self.footprint(streams) + 8 * receive * streams
            tile = min(tile, tile_size(self.work, numbers))

        def on_channels(channel: tuple[jax.Array, jax.Array]) -> Any:
            h, noise, frontend = condition_channel(Planes.split(channel[0]), channel[1])
            return prepare(h, noise), noise, frontend

        def on_vectors(prepared: Any, vector: tuple[jax.Array, jax.Array | None]) -> TileDetection:
            state, noise, frontend = prepared
            y, prior, valid = condition_vector(frontend, Planes.split(vector[0]), vector[1])
            found = search(state, y, noise, prior)
            return found._replace(llr=jnp.where(valid[None], found.llr, jnp.nan))

        channels, vectors = (inputs.h, inputs.noise), (inputs.y, inputs.prior)
        fold = in_rows if self.uniform else lambda step: step
        with for_streams(streams):
            return map_tiles(fold(on_channels), fold(on_vectors), channels, vectors, tile)

    def _levels(self, streams: int) -> int:
        """The most levels on an axis of any stream."""
        return max(c.real.size for c in self.constellations(streams))


def _run(detector: TiledDetector, inputs: Inputs) -> TileDetection:
    def cast(leaf: Any) -> Any:
        return leaf.astype(inputs.noise.dtype) if isinstance(leaf, jax.Array) else leaf

    return jax.tree.map(cast, detector).run(inputs)


def _with_cost(found: TileDetection, cost: Cost, held: int) -> TileDetection:
    """`found` with its whole counts, if `held` vectors share a channel."""

    def total(fixed: int, varied: jax.Array | None, dtype: Any = found.llr.dtype.type) -> jax.Array:
        count = jnp.full_like(found.llr[..., 0], dtype(fixed), dtype)
        return count if varied is None else count + varied.astype(dtype)

    share = total(cost.channel, found.preparation) / held
    operations = total(cost.vector, found.operations) + share
    nodes = total(cost.nodes, found.nodes, np.int32)
    return found._replace(nodes=nodes, operations=operations, preparation=share)


@traced
def _detect(
    detector: TiledDetector, y: jax.Array, h: jax.Array, noise: jax.Array, prior: jax.Array | None
) -> Detection:
    batch, inputs = batch_shape(y, h, noise, prior), flatten(y, h, noise, prior)
    detector, inputs = varying((detector, inputs))
    found = detector.evaluate(inputs)
    if jax.tree.leaves(detector):
        found = found._replace(llr=void_unless(in_range(detector), found.llr))
    if found.bits is None:
        posterior = found.llr if inputs.prior is None else found.llr + inputs.prior
        found = found._replace(bits=posterior < 0)
    if cost := detector.cost(h.shape[-2], h.shape[-1], prior is not None):
        found = _with_cost(found, cost, sharing(batch, h, noise))
    fields = jax.tree.map(lambda x: x.reshape(batch + x.shape[2:]), found._asdict())
    bits = fields.pop("bits").astype(jnp.uint8)
    symbols = modulate(bits, detector.bits_per_symbol).astype(inputs.y.dtype)
    return Detection(bits=bits, symbols=symbols, **fields)
