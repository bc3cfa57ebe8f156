"""What does a receiver lose by measuring the channel's statistics, and the interference?"""

import dataclasses
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np

import ldpc
import mpmht_jax as mj
from mpmht_jax.core.documents import write_atomically
from mpmht_jax.simulation.results.rows import to_csv

_MCS, _DETECTOR = ldpc.mcs(1, 12), mj.LMMSE(4)
_FADING: dict[str, Any] = {
    "TDLA30": mj.TDL("A30"),
    "TDLC300": mj.TDL("C300"),
    "CDL-C": mj.CDL("C", delay_spread=300e-9),
}
_TARGET, _STEP, _FRAMES = 0.1, 1.25, 512

Case = tuple[str, mj.SlotLink, list[mj.Receiver]]


@dataclasses.dataclass(frozen=True)
class Line:
    """A receiver's SNR at BLER 0.1, and what it loses to the first of its case."""

    case: str
    receiver: str
    snr_db: float
    loss_db: float
    loss_low: float
    loss_high: float


def estimators(*names: str) -> list[mj.Receiver]:
    """One receiver with each."""
    return [mj.Receiver(_DETECTOR, estimator=name, name=name) for name in names]


def recording(link: mj.SlotLink) -> mj.Recorded:
    """Channels of `link` with offsets of up to 0.5 µs and 200 Hz, which no filter is told."""
    seen: Any = mj.observe(mj.frame_keys(7, 256), link, 0)
    delay, shift = np.random.default_rng(7).uniform(-1, 1, (2, 256, 1, 1))
    symbol, subcarrier = np.indices(link.slot.shape)
    cycles = 0.5e-6 * delay * 30e3 * subcarrier + 200 * shift * symbol / 28e3
    h = np.asarray(seen.genie.h) * np.exp(2j * np.pi * cycles)[..., None, None]
    return mj.Recorded(h.astype(np.complex64), axes="nsfrt", normalize="mean")


def cases() -> Iterator[Case]:
    """Each has its name, its link, and its receivers with the baseline first."""
    link = mj.SlotLink(mj.Slot(24), _MCS, streams=2, rx=4)
    three = estimators("wiener", "adaptive", "ls")
    for (name, channel), doppler in itertools.product(_FADING.items(), (10, 300, 1000)):
        moving = dataclasses.replace(channel, doppler=doppler)
        yield f"{name}-{doppler}", dataclasses.replace(link, channel=moving), three
    direct = mj.TDL("D", delay_spread=100e-9, doppler=300)
    yield "TDL-D-300", dataclasses.replace(link, channel=direct), three
    yield "2-prbs", mj.SlotLink(mj.Slot(2), _MCS, streams=2, rx=2), three
    source = dataclasses.replace(link, channel=dataclasses.replace(_FADING["CDL-C"], doppler=100))
    yield "recording", dataclasses.replace(link, channel=recording(source)), three[1:]
    covariances = [
        mj.Receiver(_DETECTOR, estimator="adaptive", covariance=name, name=name)
        for name in ("known", "estimated", "white")
    ]
    for name, doppler in (("B100", 400), ("C300", 100)):
        changes = {"channel": mj.TDL(name, doppler=doppler), "interference": mj.Interference(10)}
        yield f"interferer-TDL{name}-{doppler}", dataclasses.replace(link, **changes), covariances  # type: ignore[arg-type]


def first_snr(link: mj.SlotLink, lineup: list[mj.Receiver]) -> float:
    """Walk up while the best receiver is far from the target, on frames of another seed."""
    snr_db = 5.0
    while mj.map_frames(link, lineup, snr_db + _STEP, 48, seed=2).block_errors.mean(0).min() > 0.3:
        snr_db += _STEP
    return snr_db


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="Two cheap receivers on one narrow slot.")
@click.option("--out", type=Path, default=Path(__file__).parent / "results")
def main(quick: bool, out: Path) -> None:
    small = mj.SlotLink(mj.Slot(1, symbols=4), _MCS, rx=2, channel=mj.Rayleigh())
    lines = []
    for case, link, lineup in [("quick", small, estimators("known", "ls"))] if quick else cases():
        snrs = (first_snr(link, lineup) + _STEP * np.arange(20)).tolist()
        options: dict[str, Any] = {"min_errors": 150, "max_frames": _FRAMES, "stop_below": 0.08}
        run = mj.simulate(link, lineup, snrs, seed=1, out=out / case, **options)
        for name in run.names:
            found = run.snr_at(_TARGET, name).value, *run.gain(_TARGET, 0, name)
            lines.append(Line(case, name, *(round(x, 2) for x in found)))
            click.echo(lines[-1])
    write_atomically({out / "summary.csv": to_csv(lines)})


if __name__ == "__main__":
    mj.use_all_cores()
    main()
