"""A gain that is looked up by rank and magnitude, as hardware could."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.arrays import detached
from ldpc.runtime.checks import check_integer
from mpmht_jax.core.part import learned
from mpmht_jax.receiver.scalings.context import multiply, ranks
from mpmht_jax.receiver.scalings.rules import Scaling

_OCTAVES = 5  # of 1 + |LLR|
_WHOLE_BITS = 2  # of a rounded gain
# A rank on the very edge of a row belongs to it, however its quotient α was rounded.
_MARGIN = 1 - 2.0**-21


@dataclass(frozen=True, eq=False)
class TableScaling(Scaling):
    """Multiplies each LLR by an entry of `gains[ranks, magnitudes]`. Untrained, all are 1.

    The row is ⌊ranks · √α⌋ and the column ⌊magnitudes · log₂(1 + |LLR|) / 5⌋, or else the last.
    With `gain_bits`, each gain is rounded to an unsigned word that reaches up to 4, and behind
    `FixedMPMHT` the result is bit-true.
    """

    ranks: int = 8
    magnitudes: int = 8
    gain_bits: int | None = field(default=None, kw_only=True)
    gains: Any = learned()

    def __post_init__(self) -> None:
        check_integer("ranks", self.ranks, 1, 64)
        check_integer("magnitudes", self.magnitudes, 1, 64)
        if self.gain_bits is not None:
            # With more, float32 could not hold the product with a 16-bit LLR.
            check_integer("gain_bits", self.gain_bits, _WHOLE_BITS + 1, 8, ", or None for floats")
        shape = self.ranks, self.magnitudes
        self._set("gains", np.ones(shape, "f4") if self.gains is None else detached(self.gains))
        if np.shape(self.gains) != shape:
            raise ValueError(f"gains has shape {np.shape(self.gains)}; give {shape}")

    @property
    def gain_step(self) -> float | None:
        """The gain that one unit of a word stands for, if gains are rounded."""
        return self.gain_bits and 2.0 ** (_WHOLE_BITS - self.gain_bits)

    def cells(self, llr: jax.Array, alpha: jax.Array | None) -> tuple[jax.Array, jax.Array]:
        """The row and the column of each LLR."""
        # Roots and logarithms round differently from one processor to the next. Comparisons do not.
        rows, columns = (np.arange(count) / count for count in (self.ranks, self.magnitudes))
        return (
            _place(ranks(alpha, llr), rows**2 * _MARGIN),
            _place(jnp.abs(llr), 2 ** (_OCTAVES * columns) - 1),
        )

    def rounded_gains(self) -> jax.Array:
        """The gains in use. Their derivative passes straight through rounding and saturation."""
        gains = jnp.asarray(self.gains, float)
        if not (step := self.gain_step):
            return gains
        still = jax.lax.stop_gradient(gains)
        return jnp.clip(jnp.round(still / step) * step, 0, 2**_WHOLE_BITS - step) + (gains - still)

    def scale(self, llr: jax.Array, alpha: Any, context: Any) -> jax.Array:
        gains = self.rounded_gains()
        # An accelerator multiplies far faster than it gathers.
        row, column = (
            jax.nn.one_hot(cell, count, dtype=gains.dtype)
            for cell, count in zip(self.cells(llr, alpha), gains.shape, strict=True)
        )
        return multiply(llr, (jnp.matmul(row, gains, precision="highest") * column).sum(-1))


def _place(x: jax.Array, starts: np.ndarray) -> jax.Array:
    """The index of the last of the rising `starts` that each of `x` reaches, or 0."""
    passed = ((x >= start).astype(jnp.int32) for start in starts[1:].tolist())
    return sum(passed, jnp.zeros_like(x, jnp.int32))
