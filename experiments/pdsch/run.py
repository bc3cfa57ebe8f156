"""How far inside the PDSCH requirements of TS 38.101-4, clause 5.2, is each receiver?"""

from pathlib import Path
from typing import Any

import click
import numpy as np

import mpmht_jax as mj
from experiments.throughput import lines_of, trained
from mpmht_jax.core.documents import write_atomically
from mpmht_jax.simulation.results.rows import to_csv

# The reference channel, receive antennas, the share of the peak throughput, and the SNR in dB at
# which that is required.
REQUIREMENTS = (
    ("1.2", 2, 0.7, 0.2),
    ("1.2", 4, 0.7, -2.9),
    ("1.1", 2, 0.7, -0.8),
    ("2.1", 2, 0.3, 1.1),
    ("4.1", 2, 0.7, 24.6),
    ("3.1", 2, 0.7, 19.4),
    ("2.2", 2, 0.7, 17.6),
    ("2.3", 4, 0.7, 11.0),
    ("2.4", 4, 0.7, 15.6),
)
_FRAMES = {6: 512, 52: 128}


def receivers(link: Any, snr_db: float, folder: Path) -> list[mj.Receiver]:
    """The baseline first."""
    bits = link.bits_per_symbol
    return [
        mj.Receiver(mj.LMMSE(bits)),
        mj.Receiver(mj.MPMHT(bits)),
        trained(link, snr_db, folder),
        mj.Receiver(mj.SoftMPMHT(bits)),
        mj.Receiver(mj.FixedMPMHT(bits), decoder=mj.Decoder(rule="fixed-min-star")),
    ]


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="One receiver on one narrow slot.")
@click.option("--out", type=Path, default=Path(__file__).parent / "results")
def main(quick: bool, out: Path) -> None:
    lines = []
    for name, rx, share, required in REQUIREMENTS[: 1 if quick else None]:
        case = f"R.PDSCH.1-{name}-rx{rx}"
        link: Any = mj.Link.preset(f"R.PDSCH.1-{name}", rx=rx, **({"harq": 1} if quick else {}))
        lineup = [mj.Receiver(mj.LMMSE(2))] if quick else receivers(link, required - 2, out / case)
        options: dict[str, Any] = {"min_errors": 0, "metric": "throughput", "out": out / case}
        snrs, frames = required - 5 + np.arange(12), 64 if quick else _FRAMES[link.slot.prbs]
        stop = 0.87 - share
        run = mj.simulate(
            link, lineup, list(snrs.round(1)), max_frames=frames, stop_below=stop, **options
        )
        lines += lines_of(case, run, share)
        click.echo("\n".join(map(str, lines[-len(lineup) :])))
    write_atomically({out / "summary.csv": to_csv(lines)})


if __name__ == "__main__":
    mj.use_all_cores()
    main()
