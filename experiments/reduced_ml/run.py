"""What does detecting a co-scheduled user jointly gain, in the cases of TR 38.878, clause 4.4?"""

from pathlib import Path
from typing import Any

import click
import numpy as np

import ldpc
import mpmht_jax as mj
from experiments.reduced_ml.irc import PlainIRC
from experiments.throughput import lines_of, trained
from mpmht_jax.core.documents import write_atomically
from mpmht_jax.simulation.results.rows import to_csv

# Each user's layers, the wanted user's MCS in table 1, and the other's bits per symbol.
CASES = ((1, 4, 2), (1, 13, 2), *((2, mcs, bits) for mcs in (13, 17) for bits in (6, 4, 2)))
_FRAMES, _STEP = 160, 1.5


def shared_link(layers: int, mcs: int, other_bits: int, prbs: int = 52) -> mj.SlotLink:
    """Two users of equal power, of whom the second sends uncoded QAM on the next ports."""
    place: dict[str, Any] = {"scs": 15, "first_symbol": 2, "symbols": 12, "cdm_groups": layers}
    precoding = "random" if layers == 1 else "orthogonal"
    slot = mj.Slot(prbs, direction="downlink", precoding=precoding, **place)
    other = mj.User(mj.Uncoded(other_bits * layers), other_bits, layers, counted=False)
    channel = mj.TDL("A30", doppler=10)
    channel = mj.TDL("C300", correlation="medium", doppler=100) if layers == 1 else channel
    users = [slot.user(ldpc.mcs(1, mcs), layers), other]
    return mj.SlotLink(slot, users=users, channel=channel, harq=4)


def baseline(link: mj.SlotLink) -> mj.Receiver:
    """The receiver that knows of no other user."""
    detector: Any = PlainIRC(link)
    return mj.Receiver(detector, name="MMSE-IRC")


def receivers(link: mj.SlotLink, snr_db: float, folder: Path) -> list[mj.Receiver]:
    """The baseline first. All get 12 decoder iterations in all."""
    bits, passes = link.bits_per_symbol, {"decoder": mj.Decoder(4), "keep_messages": True}
    return [
        baseline(link),
        mj.Receiver(mj.LMMSE(bits), name="E-IRC"),
        mj.Receiver(mj.MPMHT(bits)),
        trained(link, snr_db, folder),
        mj.Receiver(mj.SoftMPMHT(bits), passes=3, name="soft 3 x 4", **passes),  # type: ignore[arg-type]
    ]


def crossing(link: mj.SlotLink) -> float:
    """Roughly where half the first transmissions fail, on frames of another seed."""
    once = mj.SlotLink(link.slot, users=link.users, channel=link.channel)
    detector, snr_db = mj.MPMHT(link.bits_per_symbol), 6.0
    while mj.map_frames(once, detector, snr_db, 16, seed=1).block_errors.mean() > 0.5:
        snr_db += _STEP
    return snr_db


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="The baseline on one narrow slot.")
@click.option("--out", type=Path, default=Path(__file__).parent / "results")
def main(quick: bool, out: Path) -> None:
    lines = []
    for number, case in enumerate(CASES[: 1 if quick else None], 1):
        folder, link = out / f"case-{number}", shared_link(*case, 2 if quick else 52)
        snr_db = 12.0 if quick else crossing(link)
        lineup = [baseline(link)] if quick else receivers(link, snr_db, folder)
        options: dict[str, Any] = {"min_errors": 0, "metric": "throughput", "stop_below": 0.15}
        snrs = snr_db + _STEP * np.arange(-3, 16)
        run = mj.simulate(link, lineup, list(snrs), max_frames=_FRAMES, out=folder, **options)
        lines += lines_of(str(number), run, 0.7)
        click.echo("\n".join(map(str, lines[-len(lineup) :])))
    write_atomically({out / "summary.csv": to_csv(lines)})


if __name__ == "__main__":
    mj.use_all_cores()
    main()
