"""How far is each receiver from capacity, and at what CPU time? Run it on an idle machine."""

import dataclasses
import time
from pathlib import Path

import click
import numpy as np
from scipy.optimize import brentq

import mpmht_jax as mj
from mpmht_jax.core.description import versions_file
from mpmht_jax.core.documents import write_atomically
from mpmht_jax.jobs.plots.canvas import canvas, legend_below, line_style
from mpmht_jax.simulation.engine import Engine
from mpmht_jax.simulation.results.rows import to_csv

HERE = Path(__file__).parent
LINKS = ("4x4-16qam", "4x4-64qam", "8x8-qpsk")


@dataclasses.dataclass(frozen=True)
class Point:
    """A receiver's SNR at BLER 0.1 with its interval, and the whole link's CPU time there."""

    link: str
    receiver: str
    capacity_db: float
    snr_db: float
    snr_low: float
    snr_high: float
    microseconds: int


def receivers(name: str) -> dict[str, mj.Receiver]:
    """Those worth choosing on the link `name`, and the usual baselines."""
    bits = mj.Link.preset(name).bits_per_symbol
    paper, soft, fixed = mj.MPMHT(bits), mj.SoftMPMHT(bits), mj.Decoder(rule="fixed-min-sum")
    network = mj.load_scaling(HERE.parent / "learned_scaling" / "results" / name / "list.json")

    def kept(detector: object, passes: int, decoder: mj.Decoder) -> mj.Receiver:
        return mj.Receiver(detector, passes=passes, decoder=decoder, keep_messages=True)  # type: ignore[arg-type]

    return {
        "mpmht": mj.Receiver(paper),
        "mpmht, fixed": mj.Receiver(paper, decoder=fixed),
        "mpmht, list network": mj.Receiver(paper, network),
        "soft": mj.Receiver(soft),
        "soft, fixed": mj.Receiver(soft, decoder=fixed),
        "soft, 3 × 4": kept(soft, 3, mj.Decoder(4)),
        "soft, fixed, 3 × 4": kept(soft, 3, mj.Decoder(4, fixed.rule)),
        "soft, 12 × 3": kept(soft, 12, mj.Decoder(3)),
        "LMMSE": mj.Receiver(mj.LMMSE(bits)),
        "EP": mj.Receiver(mj.EP(bits)),
        "MMSE-PIC, 3 × 4": kept(mj.MMSEPIC(bits), 3, mj.Decoder(4)),
    }


def capacity_db(link: mj.Link) -> float:
    """The SNR at which the ergodic capacity with Gaussian input equals the link's rate."""
    h = np.random.default_rng(0).normal(size=(100_000, link.rx, link.streams, 2)) @ [1, 1j]
    gains = np.linalg.svd(h, compute_uv=False) ** 2 / (2 * link.streams)
    rate = link.users[0].code.k / link.vectors
    return brentq(lambda db: np.log2(1 + 10 ** (db / 10) * gains).sum(1).mean() - rate, -20, 60)


def microseconds(link: mj.Link, receiver: mj.Receiver, snr_db: float, frames: int) -> int:
    """CPU time per frame over all cores, in the best of three calls."""
    engine, times = Engine(link, [receiver]), []
    for _ in range(3):
        start = time.process_time()
        list(engine.batches(snr_db, 0, 0, frames))
        times.append(time.process_time() - start)
    return round(1e6 * min(times) / frames)


def draw(points: list[Point], path: Path) -> None:
    """A panel for each link."""
    links = list(dict.fromkeys(point.link for point in points))
    with canvas(path, (9.0, 3.6)) as figure:
        for axes, link in zip(figure.subplots(1, len(links), squeeze=False)[0], links, strict=True):
            entries = []
            for index, point in enumerate(p for p in points if p.link == link):
                style = line_style(index) | {"linestyle": "", "markersize": 6}
                (mark,) = axes.plot(point.microseconds, point.snr_db - point.capacity_db, **style)
                entries.append((mark, point.receiver))
            axes.set(xscale="log", xlim=(10, 3000), xlabel="CPU µs per frame", title=link)
        figure.axes[0].set_ylabel("dB from capacity at BLER 0.1")
        legend_below(figure, entries)


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="One receiver and a few frames.")
@click.option("--out", type=Path, default=HERE / "results")
def main(quick: bool, out: Path) -> None:
    points, frames = [], 128 if quick else 1024
    for name in LINKS[: 1 if quick else None]:
        link = mj.Link.preset(name)
        limit = round(capacity_db(link), 2)
        for label, receiver in list(receivers(name).items())[: 1 if quick else None]:
            snr = mj.find_snr(link, receiver, min_errors=100, max_frames=frames, seed=91)
            cost = microseconds(link, receiver, snr.value, frames)
            value, low, high = (round(x, 2) for x in snr)
            points.append(Point(name, label, limit, value, low, high, cost))
            click.echo(points[-1])
    write_atomically({out / "gaps.csv": to_csv(points)} | versions_file(out))
    draw(points, out / "gaps.png")


if __name__ == "__main__":
    mj.use_all_cores()
    main()
