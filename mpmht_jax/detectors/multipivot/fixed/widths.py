"""The number formats of the integer search."""

from typing import NamedTuple

from ldpc.runtime.checks import check_integer
from mpmht_jax.signals.modulation import Constellation

_MOST_BITS = 16
# A metric must reach 16, since that of the sent vector is about the number of streams.
_METRIC_WHOLE_BITS = 4


class Widths(NamedTuple):
    """The bits of the words and of the metrics, with the sign, and a metric's after the point."""

    word_bits: int
    metric_bits: int
    fraction_bits: int

    @property
    def largest_word(self) -> int:
        """Words saturate here, and one below its negative."""
        return 2 ** (self.word_bits - 1) - 1

    @property
    def largest_metric(self) -> int:
        """Metrics saturate here."""
        return 2 ** (self.metric_bits - 1) - 1

    @property
    def llr_step(self) -> float:
        """The LLR that one unit of a metric stands for."""
        return 2.0**-self.fraction_bits


def checked_widths(
    constellation: Constellation, word_bits: int, metric_bits: int | None, fraction_bits: int | None
) -> Widths:
    """Fill in what is None, and refuse widths that cannot hold `constellation`."""
    axis = constellation.real
    why = f", so that each of the {axis.size} levels of an axis can be 4 units from a threshold"
    word = check_integer("word_bits", word_bits, axis.bits + 3, _MOST_BITS, why)
    least = 1 + _METRIC_WHOLE_BITS
    metric = max(word, least) if metric_bits is None else metric_bits
    metric = check_integer("metric_bits", metric, least, _MOST_BITS)
    fraction = min(metric // 2 - 1, metric - least, 5) if fraction_bits is None else fraction_bits
    why = f", since a metric of {metric} bits needs a sign and {least - 1} bits before the point"
    return Widths(word, metric, check_integer("fraction_bits", fraction, 0, metric - least, why))
