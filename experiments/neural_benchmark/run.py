"""NVIDIA's two-user benchmark: our receiver, step by step, beside their published curves."""

import dataclasses
from pathlib import Path

import click
import numpy as np
from matplotlib.figure import Figure

import ldpc
import mpmht_jax as mj
from mpmht_jax.core.documents import write_atomically
from mpmht_jax.simulation.results.rows import to_csv

# NVIDIA's results with two users, from NVlabs/neural_rx at commit 6947f85. They give no counts.
_PUBLISHED_EBN0_DB = np.arange(0.0, 5)
_PUBLISHED = {
    "LS + LMMSE": (0.991, 0.928, 0.728, 0.389, 0.137),
    "real-time neural receiver": (0.908, 0.665, 0.325, 0.0936, 0.0160),
    "large neural receiver": (0.761, 0.443, 0.150, 0.0327, 0.00334),
    "known channel + K-best": (0.667, 0.284, 0.0670, 0.00723, 0.000433),
}
_RIVAL = "large neural receiver"
_PUBLISHED_SNR_DB = _PUBLISHED_EBN0_DB + 5.33  # their Eb/N0 is charged for pilots and the prefix
_TARGET = 0.1


@dataclasses.dataclass(frozen=True)
class Line:
    """A receiver's SNR at BLER 0.1, its gain over the one before, and its lead over the rival."""

    receiver: str
    snr_db: float
    snr_low: float
    snr_high: float
    step_db: float
    step_low: float
    step_high: float
    lead_db: float


def benchmark_link(prbs: int) -> mj.SlotLink:
    """Two users of one layer on four antennas. Ours always have the greatest Doppler shift."""
    slot = mj.Slot(prbs, ports=(0, 2))
    channels = mj.TDL("B100", doppler=400), mj.TDL("C300", doppler=100)
    return mj.SlotLink(slot, users=[slot.user(ldpc.mcs(1, 14), channel=x) for x in channels], rx=4)


def receivers() -> list[mj.Receiver]:
    """Each but the last changes one thing of the one before. All have 20 decoder iterations."""
    flooding = mj.Decoder(20, schedule="flooding")
    steps: dict[str, dict] = {
        "LS + LMMSE, flooding": {"estimator": "ls"},
        "+ adaptive Wiener": {"estimator": "adaptive"},
        "+ MP-MHT-MD": {"detector": mj.MPMHT(4)},
        "+ layered schedule": {"decoder": mj.Decoder(20)},
        "+ soft MP-MHT-MD, 5 × 4": {"detector": mj.SoftMPMHT(4), "decoder": mj.Decoder(4)}
        | {"passes": 5, "keep_messages": True},
    }
    found = [mj.Receiver(mj.LMMSE(4), decoder=flooding)]
    for number, (name, change) in enumerate(steps.items(), 1):
        found.append(dataclasses.replace(found[-1], name=f"{number}. {name}", **change))
    name = "known channel + MP-MHT-MD, flooding"
    return [*found[1:], mj.Receiver(mj.MPMHT(4), decoder=flooding, estimator="known", name=name)]


def draw(run: mj.Results, out: Path) -> None:
    """Our curves, and theirs in grey."""
    figure = Figure(figsize=(9.5, 4.6), layout="constrained")
    ax = figure.subplots()
    mj.plot(run, ax=ax, title="Two users on 4 antennas, 132 PRBs, MCS 1:14")
    for (name, bler), marker in zip(_PUBLISHED.items(), "+1x2", strict=True):
        color = "black" if name == _RIVAL else "grey"
        ax.plot(_PUBLISHED_SNR_DB, bler, ":", marker=marker, color=color, label=f"NVIDIA: {name}")
    ax.set(ylim=(5e-3, 1), xlim=(5.2, 9.5))
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.savefig(out, dpi=110)


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="One receiver on one narrow slot.")
@click.option("--out", type=Path, default=Path(__file__).parent / "results")
def main(quick: bool, out: Path) -> None:
    link, lineup = benchmark_link(1 if quick else 132), receivers()[: 1 if quick else None]
    snrs = np.arange(5.83, 24, 3) if quick else np.arange(5.83, 10, 0.5)
    frames = 64 if quick else 384
    run = mj.simulate(
        link,
        lineup,
        snrs.round(2).tolist(),
        min_errors=200,
        max_frames=frames,
        stop_below=0.07,
        seed=1,
        out=out,
    )
    rival = np.interp(-np.log(_TARGET), -np.log(_PUBLISHED[_RIVAL]), _PUBLISHED_SNR_DB)
    lines = []
    for i, name in enumerate(run.names):
        snr, step = run.snr_at(_TARGET, i), run.gain(_TARGET, i, i - 1 if "+" in name[:4] else i)
        lines.append(Line(name, *(round(float(x), 2) for x in (*snr, *step, rival - snr.value))))
        click.echo(lines[-1])
    write_atomically({out / "summary.csv": to_csv(lines)})
    draw(run, out / "benchmark.png")


if __name__ == "__main__":
    mj.use_all_cores()
    main()
