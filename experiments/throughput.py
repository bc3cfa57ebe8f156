"""What the studies of throughput on slots share: a trained γ, and the lines of a summary."""

import dataclasses
from pathlib import Path
from typing import Any

import mpmht_jax as mj


@dataclasses.dataclass(frozen=True)
class Line:
    """A receiver's SNR at the required throughput, and its gain over the first, with intervals."""

    case: str
    receiver: str
    snr_db: float
    snr_low: float
    snr_high: float
    gain_db: float
    gain_low: float
    gain_high: float


def lines_of(case: str, run: mj.Results, share: float) -> list[Line]:
    """One for each receiver."""
    found = {
        name: (*run.snr_at(share, name, "throughput"), *run.gain(share, name, 0, "throughput"))
        for name in run.names
    }
    return [Line(case, name, *(round(x, 2) for x in values)) for name, values in found.items()]


def trained(link: Any, snr_db: float, folder: Path, prbs_per_step: int = 416) -> mj.Receiver:
    """The paper's detector, with a γ from first transmissions at `snr_db`."""
    options: dict[str, Any] = {
        "steps": 30,
        "batch": prbs_per_step // link.slot.prbs,
        "validation_frames": 0,
    }
    start = mj.Receiver(mj.MPMHT(link.bits_per_symbol), mj.ExponentialScaling())
    gamma = mj.train(link, start, snr_db, out=folder / "gamma.json", **options)
    return mj.Receiver(start.detector, gamma)
