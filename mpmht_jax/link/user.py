"""One transmitter: its code, its streams and where its bits sit in a frame."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

import ldpc
from ldpc.runtime.checks import check_integer, check_number
from mpmht_jax.signals.modulation import BitsPerSymbol, checked_bits_per_symbol, per_stream

MAX_STREAMS = 8


@dataclass(frozen=True)
class Uncoded:
    """Stands in for a code: a block is `n` payload bits, decided by the detector alone."""

    n: int

    def __post_init__(self) -> None:
        check_integer("n", self.n, 1, 2**20)

    @property
    def k(self) -> int:
        """The payload bits of a block."""
        return self.n

    @property
    def name(self) -> str:
        """The text that `--code` takes."""
        return f"uncoded:{self.n}"


@dataclass(frozen=True)
class User:
    """A transmitter that sends one codeword per frame over its own streams.

    Attributes:
        code: An `ldpc` code, or `Uncoded`.
        bits_per_symbol: One number, or one per stream.
        streams: How many streams; by default one per entry of `bits_per_symbol`.
        power_db: The power of each of its streams, relative to other users'.
    """

    code: ldpc.Code | Uncoded
    bits_per_symbol: BitsPerSymbol
    streams: int | None = None
    power_db: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.code, ldpc.Code | Uncoded):
            raise ValueError(
                f"code={self.code!r} is not a code; pass one such as ldpc.nr_code(1152, 2304), "
                "or mj.Uncoded(n)"
            )
        sizes = checked_bits_per_symbol(self.bits_per_symbol)
        streams = int(np.size(sizes)) if self.streams is None else self.streams
        check_integer("streams", streams, 1, MAX_STREAMS)
        check_number("power_db", self.power_db, -100, 100)
        object.__setattr__(self, "streams", int(streams))
        object.__setattr__(self, "bits_per_symbol", simplest(per_stream(sizes, streams)))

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
        if not isinstance(self.code, Uncoded):
            codeword = _permute(codeword, _interleaver(self.code.n))
        whole = jnp.concatenate([codeword, padding], axis=-1)
        return whole.reshape(*whole.shape[:-1], whole.shape[-1] // self.width, self.width)

    def collect(self, values: jax.Array) -> jax.Array:
        """Invert `spread`: `[..., vectors, width]` to `[..., n]`."""
        values = jax.lax.collapse(values, values.ndim - 2)[..., : self.code.n]
        if isinstance(self.code, Uncoded):
            return values
        return _permute(values, np.argsort(_interleaver(self.code.n)))


def simplest(sizes: tuple[int, ...]) -> BitsPerSymbol:
    """One number if all streams agree, so that equal links compare equal."""
    return sizes[0] if len(set(sizes)) == 1 else sizes


@functools.cache
def _interleaver(n: int) -> np.ndarray:
    # NumPy promises that RandomState's stream never changes, which stored runs depend on.
    return np.random.RandomState(0).permutation(n).astype(np.int32)


def _permute(values: jax.Array, order: np.ndarray) -> jax.Array:
    return values.at[..., order].get(unique_indices=True, mode="promise_in_bounds")
