"""How far inside the PUSCH requirements of TS 38.104, clause 8.2.1, is each receiver?"""

from pathlib import Path
from typing import Any

import click
import numpy as np

import mpmht_jax as mj
from experiments.throughput import lines_of, trained
from mpmht_jax.core.documents import write_atomically
from mpmht_jax.simulation.results.rows import to_csv

# The reference channel, receive antennas, and the SNR in dB at which 70% throughput is required.
REQUIREMENTS = (
    ("G-FR1-A3-25", 2, 1.3),
    ("G-FR1-A3-25", 4, -2.2),
    ("G-FR1-A4-25", 2, 18.4),
    ("G-FR1-A4-25", 4, 11.2),
    ("G-FR1-A3-41", 4, 1.6),
    ("G-FR1-A7-3", 4, 14.9),
    ("G-FR1-A3-26", 2, 1.3),
    ("G-FR1-A3-26", 4, -2.2),
    ("G-FR1-A4-26", 2, 18.1),
    ("G-FR1-A4-26", 4, 11.3),
    ("G-FR1-A7-4", 4, 15.8),
)
_FRAMES = {24: 512, 51: 256, 273: 64}
_STEP = 0.5
_SHOWN = "G-FR1-A7-3"


def receivers(link: Any, snr_db: float, folder: Path) -> list[mj.Receiver]:
    """The baseline first. All but the last get 12 decoder iterations in all."""
    paper, soft = mj.MPMHT(link.bits_per_symbol), mj.SoftMPMHT(link.bits_per_symbol)
    return [
        mj.Receiver(mj.LMMSE(link.bits_per_symbol)),
        mj.Receiver(paper),
        trained(link, snr_db, folder, 768),
        mj.Receiver(soft),
        mj.Receiver(soft, passes=3, decoder=mj.Decoder(4), keep_messages=True, name="soft 3 x 4"),
        mj.Receiver(soft, passes=8, decoder=mj.Decoder(3), keep_messages=True, name="soft 8 x 3"),
    ]


def first_snr(link: Any, lineup: list[mj.Receiver], snr_db: float) -> float:
    """Walk down until even the best receiver is well short of 70%, on frames of another seed."""
    while True:
        found: Any = mj.map_frames(link, lineup, snr_db, _FRAMES[link.slot.prbs] // 8, seed=1)
        if (found.delivered.sum(0) / found.slots.sum(0)).max() < 0.63:
            return snr_db
        snr_db -= _STEP


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="One receiver on one narrow slot.")
@click.option("--out", type=Path, default=Path(__file__).parent / "results")
def main(quick: bool, out: Path) -> None:
    options: dict[str, Any] = {"min_errors": 0, "metric": "throughput", "stop_below": 0.2}
    lines = []
    for name, rx, required in REQUIREMENTS[: 1 if quick else None]:
        folder = out / f"{name}-rx{rx}"
        link: Any = mj.Link.preset(name, rx=rx, **({"slot": mj.Slot(1)} if quick else {}))
        if quick:
            lineup, snrs = [mj.Receiver(mj.LMMSE(2))], np.arange(-6.0, 12)
        else:
            lineup = receivers(link, required - 4, folder)
            snrs = first_snr(
                link, lineup, _STEP * round((required - 4.5) / _STEP)
            ) + _STEP * np.arange(24)
        frames = _FRAMES.get(link.slot.prbs, 64)
        run = mj.simulate(link, lineup, list(snrs), max_frames=frames, out=folder, **options)
        if name == _SHOWN:
            mj.plot(run, folder / "throughput.png", metric="throughput")
        lines += lines_of(folder.name, run, 0.7)
        click.echo("\n".join(map(str, lines[-len(lineup) :])))
    write_atomically({out / "summary.csv": to_csv(lines)})


if __name__ == "__main__":
    mj.use_all_cores()
    main()
