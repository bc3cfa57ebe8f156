"""What became of frames."""

from typing import Any, NamedTuple


class Outcome(NamedTuple):
    """What became of each frame.

    Attributes:
        bit_errors: Wrong information bits, `[..., receivers, users]`.
        invalid: Whether a non-finite value arose or a traced option is out of range,
            `[..., receivers]`. All bits then count.
        truncated: Whether the detector cut a search short, `[..., receivers]`.
    """

    bit_errors: Any
    invalid: Any
    truncated: Any

    @property
    def block_errors(self) -> Any:
        """Whether any information bit is wrong, `[..., receivers, users]`."""
        return self.bit_errors > 0


class SlotOutcome(NamedTuple):
    """An `Outcome`, whose errors are those of first transmissions, and what became of the blocks.

    Attributes:
        slots: How often a block was sent, `[..., receivers, users]`.
        delivered: Whether its CRC held in the end, and its bits were right.
        undetected: Whether its CRC held for wrong bits.
    """

    bit_errors: Any
    invalid: Any
    truncated: Any
    slots: Any
    delivered: Any
    undetected: Any

    @property
    def block_errors(self) -> Any:
        """Whether any bit of the first transmission is wrong, `[..., receivers, users]`."""
        return Outcome(self.bit_errors, self.invalid, self.truncated).block_errors
