"""5G NR transport blocks as data (3GPP TS 38.212, clauses 5.2.2, 5.4.2 and 6.2)."""

import dataclasses
import warnings
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from ldpc.codes import crc
from ldpc.codes.code import Code
from ldpc.codes.nr import MAX_K, buffer_start, choose_base_graph, whole_buffer
from ldpc.codes.nr_mcs import MCS, check_layers, check_mcs
from ldpc.codes.scrambling import MAX_START, nr_scrambling
from ldpc.runtime.checks import check_integer

MAX_BITS = 2**21
"""The most payload bits, and the most sent bits of one transmission."""
_SHORT = 3824


class Transmission(NamedTuple):
    """One sending of a transport block, with the arguments of `nr_transport`."""

    n: int
    bits_per_symbol: int
    layers: int
    rv: int
    scrambling: int | None


class Share(NamedTuple):
    """Code blocks `first` to `last - 1`, which each send `bits` from `start` in their buffer."""

    first: int
    last: int
    start: int
    bits: int


@dataclasses.dataclass(frozen=True)
class Transport:
    """A transport block with its CRCs, code blocks, rate matching and scrambling.

    Made by `nr_transport` and `harq_code`. It is equal by value, and `encode` and `decode` take it
    as they take a `Code`.
    """

    k: int
    """Payload bits, without any CRC."""
    base_graph: int
    transmissions: tuple[Transmission, ...]
    buffer: int | None = None
    """The length N_cb of each code block's circular buffer, if that is limited."""
    ordered: ClassVar[bool] = True

    @property
    def n(self) -> int:
        """Sent bits, over all transmissions."""
        return sum(sent.n for sent in self.transmissions)

    @property
    def name(self) -> str:
        """How tables and plots call it."""
        return f"transport:{self.k}:{self.n}"

    @property
    def scrambling_sequence(self) -> np.ndarray:
        """Which of the sent bits `[n]` are flipped."""
        sent = self.transmissions
        each = (nr_scrambling(x.scrambling or 0, x.n) * (x.scrambling is not None) for x in sent)
        return np.concatenate(list(each))

    @property
    def blocks(self) -> int:
        """The number of code blocks."""
        bits, most = self.k + crc.degree(self._generator), MAX_K[self.base_graph]
        return 1 if bits <= most else -(-bits // (most - crc.degree(crc.CRC24B)))

    @cached_property
    def block(self) -> Code:
        """The code of one block, which sends its buffer once, as far as any transmission reads."""
        whole = self._buffer
        end = max(s.start + s.bits for sent in self.transmissions for s in shares(self, sent))
        return dataclasses.replace(whole, sent_positions=whole.sent_positions[:end])

    def version(self, rv: int) -> "Transport":
        """The first transmission again, with another redundancy version."""
        sent = self.transmissions[0]._replace(rv=check_integer("rv", rv, 0, 3))
        return dataclasses.replace(self, transmissions=(sent,))

    def limited(self, lbrm_size: int | None) -> "Transport":
        """The same with the buffer that TBS_LBRM leaves it, or for None with the whole."""
        whole = dataclasses.replace(self, buffer=None)
        if lbrm_size is None:
            return whole
        hint = ", since it is the largest transport block (TS 38.212, 5.4.2.1)"
        buffer = check_integer("lbrm_size", lbrm_size, self.k, MAX_BITS, hint) * 3
        buffer //= 2 * self.blocks
        ring = whole._buffer
        cuts = 2 * ring.lifting + buffer <= ring.sent_positions[-1]
        return dataclasses.replace(self, buffer=buffer) if cuts else whole

    @property
    def _generator(self) -> int:
        return generators(self.k, 1)[0]

    @property
    def _buffer(self) -> Code:
        own = crc.degree(crc.CRC24B) * (self.blocks > 1)
        bits = (self.k + crc.degree(self._generator)) // self.blocks + own
        whole = whole_buffer(bits, self.base_graph)
        if self.buffer is None:
            return whole
        ring = whole.sent_positions[whole.sent_positions < 2 * whole.lifting + self.buffer]
        return dataclasses.replace(whole, sent_positions=ring)


def nr_transport(
    size: int,
    n: int,
    mcs: MCS,
    layers: int = 1,
    rv: int = 0,
    scrambling: int | None = None,
    lbrm_size: int | None = None,
) -> Transport:
    """A transport block of `size` payload bits, rate-matched to `n` bits.

    Args:
        size: From `nr_transport_size`.
        n: Data resource elements times layers times bits per symbol.
        mcs: From `ldpc.mcs`. Its rate chooses the base graph.
        layers: 1 to 4.
        rv: The redundancy version, 0 to 3.
        scrambling: The scrambler's c_init, which is RNTI · 2¹⁵ + n_ID; None for no scrambling.
        lbrm_size: TBS_LBRM, which limits the circular buffer, as a downlink must.
    """
    size, n = check_integer("size", size, 1, MAX_BITS), check_integer("n", n, 1, MAX_BITS)
    check_mcs(mcs)
    if scrambling is not None:
        scrambling = check_integer("scrambling", scrambling, 0, MAX_START)
    rv, layers = check_integer("rv", rv, 0, 3), check_layers(layers)
    sent = Transmission(n, mcs.bits_per_symbol, layers, rv, scrambling)
    code = Transport(size, choose_base_graph(size, mcs.rate, MAX_BITS), (sent,))
    if (size + crc.degree(code._generator)) % code.blocks:
        raise ValueError(
            f"size={size} does not split into {code.blocks} equal code blocks (TS 38.212, 5.2.2); "
            "use a size from nr_transport_size"
        )
    width = layers * mcs.bits_per_symbol
    if n % width or n < width * code.blocks:
        raise ValueError(
            f"n={n} does not give each of {code.blocks} code blocks whole symbols on {layers} "
            f"layers (TS 38.212, 5.4.2.1); use a multiple of {width}, such as "
            f"{max(n + -n % width, width * code.blocks)}"
        )
    if size > n and rv == 0:
        warnings.warn(
            f"size={size} exceeds n={n}, so this transmission cannot be decoded on its own",
            stacklevel=2,
        )
    return code.limited(lbrm_size)


def generators(size: int, blocks: int) -> tuple[int, ...]:
    """The CRC of a transport block, and that of its code blocks if there are several."""
    return (crc.CRC16 if size <= _SHORT else crc.CRC24A, crc.CRC24B)[: min(blocks, 2)]


def shares(code: Transport, sent: Transmission) -> list[Share]:
    """The one or two runs of code blocks that send equally many bits; the shorter come first."""
    width, whole = sent.layers * sent.bits_per_symbol, code._buffer
    symbols, longer = divmod(sent.n // width, code.blocks)
    column = buffer_start(code.base_graph, whole.lifting, sent.rv, code.buffer)
    start, split = int(np.searchsorted(whole.sent_positions, column)), code.blocks - longer
    runs = (0, split, symbols), (split, code.blocks, symbols + 1)
    return [Share(a, b, start, count * width) for a, b, count in runs if a < b]
