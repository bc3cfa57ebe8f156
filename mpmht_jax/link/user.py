"""One transmitter: its code, its streams and where its bits sit in a frame."""

import functools
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.checks import check_flag, check_integer
from ldpc.runtime.programs import compiled
from mpmht_jax.channels.base import checked_channel
from mpmht_jax.core.part import Part, child, real
from mpmht_jax.detectors.driver.inputs import MAX_STREAMS
from mpmht_jax.link.codes import checked_code, keeps_order
from mpmht_jax.signals.alike import permute
from mpmht_jax.signals.modulation import BitsPerSymbol, checked_bits_per_symbol, per_stream


@dataclass(frozen=True)
class User(Part):
    """A transmitter that sends one codeword per frame over its own streams.

    Attributes:
        code: An `ldpc` code, `Uncoded`, or your own with `k`, `n`, `encode` and `decode`.
        bits_per_symbol: One number, or one per stream.
        streams: How many streams; by default one per entry of `bits_per_symbol`.
        power_db: The power of each of its streams, relative to other users'.
        channel: Its own channel, in place of the link's.
        evm: The RMS error of its transmitter over its RMS signal, as white Gaussian noise.
        counted: If False, it is detected but neither decoded nor counted. Results, and all else
            that has an entry for each user, then leave it out.
        chosen_rnti: The RNTI of its code, if it was given none, so that a link may change it.
    """

    code: Any = child()
    bits_per_symbol: BitsPerSymbol = field()  # type: ignore[misc]
    streams: int | None = None
    power_db: float = real(0.0, -100, 100)
    channel: Any = child(None)
    evm: float | None = real(None, 0, 0.5, unit="fractions, not percent", scale=0.01)
    counted: bool = True
    chosen_rnti: int | None = field(default=None, kw_only=True, repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("code", checked_code(self.code))
        if self.channel is not None:
            self._set("channel", checked_channel(self.channel))
        check_flag("counted", self.counted)
        self._set("counted", bool(self.counted))
        sizes = checked_bits_per_symbol(self.bits_per_symbol)
        streams = int(np.size(sizes)) if self.streams is None else self.streams
        check_integer("streams", streams, 1, MAX_STREAMS)
        self._set("streams", int(streams))
        self._set("bits_per_symbol", simplest(per_stream(sizes, streams)))

    @property
    def stream_bits(self) -> tuple[int, ...]:
        """The bits per symbol of each stream."""
        return per_stream(self.bits_per_symbol, self.streams or 1)

    @property
    def width(self) -> int:
        """The bits that it sends in one vector."""
        return sum(self.stream_bits)

    def spread(self, codeword: jax.Array, padding: jax.Array) -> jax.Array:
        """Interleave `codeword[..., n]`, append `padding`, and cut into `[..., vectors, width]`."""
        if not keeps_order(self.code):
            codeword = _interleave(codeword, False)
        whole = jnp.concatenate([codeword, padding], axis=-1)
        return whole.reshape(*whole.shape[:-1], whole.shape[-1] // self.width, self.width)

    def collect(self, values: jax.Array) -> jax.Array:
        """Invert `spread`: `[..., vectors, width]` to `[..., n]`."""
        values = jax.lax.collapse(values, values.ndim - 2)[..., : self.code.n]
        if keeps_order(self.code):
            return values
        return _interleave(values, True)


def simplest(sizes: tuple[int, ...]) -> BitsPerSymbol:
    """One number if all streams agree, so that equal links compare equal."""
    return sizes[0] if len(set(sizes)) == 1 else sizes


@compiled
def _interleave(values: jax.Array, back: bool) -> jax.Array:
    order = _interleaver(values.shape[-1])
    return permute(values, np.argsort(order) if back else order)


@functools.lru_cache(64)
def _interleaver(n: int) -> np.ndarray:
    # NumPy promises that RandomState's stream never changes, which stored runs depend on.
    return np.random.RandomState(0).permutation(n).astype(np.int32)
