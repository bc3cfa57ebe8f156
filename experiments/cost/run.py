"""Which SNR does each detector need for BLER 0.1, and how many operations does it spend?"""

import dataclasses
import functools
import re
from pathlib import Path
from typing import Any

import click

import mpmht_jax as mj
from mpmht_jax.core.catalogues import DETECTORS
from mpmht_jax.core.documents import write_atomically
from mpmht_jax.jobs.plots.canvas import canvas
from mpmht_jax.simulation.results.rows import to_csv

HERE = Path(__file__).parent
TARGET, STEP_DB = 0.1, 0.25
TUNING_SEED, TUNING_FRAMES, SEED, FRAMES = 271, 512, 272, 4096


def detectors(*sizes: str) -> list[str]:
    """The baselines over their sizes, and the multi-pivot detectors, whole and with `sizes`."""
    ours = ("mpmht", "mpmht-sorted:combine=log-sum", "mpmht-soft")
    return [
        *(name + size for name in ours for size in ("", *sizes)),
        "lmmse:combine=log-sum",
        *(f"ep:iterations={count}" for count in (2, 3, 6)),
        *(f"kbest:k={k}" for k in (4, 8, 16, 32, 64)),
    ]


# Each link's detectors, and an SNR near their waterfalls.
LINKS = {
    "4x4-16qam": (detectors(":window=2", ":window=3"), 11.5),
    "4x4-64qam": (detectors(":window=3", ":window=4"), 22.0),
    "8x8-qpsk": (detectors(":pivots=4"), 4.25),
}
# The values that each setting may take, and the one from which tuning starts.
LADDERS = {
    "damping": ([0, 0.15, 0.3, 0.45, 0.6, 0.75], 0.45),
    "confidence": ([1.5, 3, 8, 30], 3),
    "clip": ([1.5, 2, 3, 4, 6, 8, 12, 20, 40], 6),
    "gain": ([0.4, 0.55, 0.7, 0.85, 1, 1.2, 1.45], 1),
}
_TUNED = re.compile(r", (clipped at|LLR ×|damping =|confidence =) [\d.]+")


@dataclasses.dataclass(frozen=True)
class Point:
    """A tuned receiver's SNR at BLER 0.1 with its interval, and its work per vector."""

    link: str
    receiver: str
    snr_db: float
    snr_low: float
    snr_high: float
    nodes: float | None
    operations: float | None
    operations_p99: int | None


def receiver(link: mj.Link, text: str, gain: float, clip: float, **options: float) -> mj.Receiver:
    """A detector whose LLRs are clipped and then multiplied. K-best clips its own."""
    options |= {"clip": clip} if text.startswith("kbest") else {}
    text += "".join(f":{name}={value}" for name, value in options.items())
    detector = DETECTORS.parse(text, bits_per_symbol=link.bits_per_symbol)
    return mj.Receiver(detector, mj.ChainScaling((mj.ClipScaling(clip), mj.ConstantScaling(gain))))


def tuned(link: mj.Link, text: str, snr_db: float, frames: int) -> tuple[mj.Receiver, float]:
    """Walk each setting along its ladder while the errors fall, high on the waterfall."""

    @functools.cache
    def bler(snr_db: float, **settings: float) -> float:
        found = mj.map_frames(
            link, receiver(link, text, **settings), snr_db, frames, seed=TUNING_SEED
        )
        return found.block_errors.mean()

    names = list(LADDERS) if text.startswith("ep") else ["clip", "gain"]
    best = {name: LADDERS[name][1] for name in names}
    while (rate := bler(snr_db, **best)) > 0.5:
        snr_db += STEP_DB * (2 if rate > 0.8 else 1)
    while bler(snr_db, **best) < 0.2:
        snr_db -= STEP_DB
    for name in names:
        values = LADDERS[name][0]
        start = values.index(best[name])
        for side in (values[start + 1 :], values[:start][::-1]):
            for value in side if best[name] == values[start] else ():
                if bler(snr_db, **best | {name: value}) >= bler(snr_db, **best):
                    break
                best[name] = value
    return receiver(link, text, **best), snr_db + STEP_DB * (bler(snr_db, **best) > 0.2)


def next_snr(run: mj.Results) -> float | None:
    """The SNR to add, until the points close the interval of the crossing on both sides."""
    curve = run.curve()
    if curve[min(curve)].low < TARGET:
        return min(curve) - STEP_DB
    return max(curve) + STEP_DB if curve[max(curve)].high >= TARGET else None


def study(link: mj.Link, text: str, snr_db: float, share: int, out: Path) -> Path:
    """The run folder of one detector. The slowest get half the frames."""
    folder = out / re.sub("[:=]", "-", text)
    share *= 2 if re.match("kbest:k=(32|64)", text) else 1
    if not (folder / "run.json").exists() or next_snr(mj.load_run(folder)) is not None:
        snr: float | None
        chosen, snr = tuned(link, text, snr_db, TUNING_FRAMES // share)
        rules: dict[str, Any] = {"min_errors": 500, "max_frames": FRAMES // share, "seed": SEED}
        while snr is not None:
            snr = next_snr(mj.simulate(link, chosen, snr, out=folder, **rules))
    return folder


def point(link: str, folder: Path) -> Point:
    """A run's crossing, with the work at the nearest SNR."""
    run = mj.load_run(folder)
    snr = run.snr_at(TARGET)
    row = min(run.rows, key=lambda row: abs(row.snr_db - snr.value))
    value, low, high = (round(x, 3) for x in snr)
    return Point(
        link, row.receiver, value, low, high, row.nodes, row.operations, row.operations_p99
    )


def draw(folders: dict[str, list[Path]], path: Path) -> None:
    """A panel for each link, beside its legend."""
    with canvas(path, (9.0, 3.3 * len(folders))) as figure:
        panels = figure.subplots(len(folders), squeeze=False, sharex=True)[:, 0]
        for axes, (name, runs) in zip(panels, folders.items(), strict=True):
            mj.plot(runs, axis="operations", target=TARGET, title=name, ax=axes)
            handles, names = axes.get_legend_handles_labels()
            names = [_TUNED.sub("", name) for name in names]
            axes.legend(handles, names, loc="center left", bbox_to_anchor=(1, 0.5))
            axes.set_xscale("log")
            axes.label_outer()


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="One detector and a few frames.")
@click.option("--out", type=Path, default=HERE / "results")
def main(quick: bool, out: Path) -> None:
    folders, few = {}, slice(1 if quick else None)
    for name, (texts, snr_db) in list(LINKS.items())[few]:
        link, share = mj.Link.preset(name), 8 if quick else 1
        folders[name] = [study(link, text, snr_db, share, out / name) for text in texts[few]]
    points = [point(name, folder) for name, runs in folders.items() for folder in runs]
    write_atomically({out / "points.csv": to_csv(points)})
    draw(folders, out / "operations.png")


if __name__ == "__main__":
    mj.use_all_cores()
    main()
