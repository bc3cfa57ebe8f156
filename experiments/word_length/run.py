"""What does the integer detector lose to the float one, with its defaults and by word length?"""

import dataclasses
from pathlib import Path

import click
import numpy as np

import mpmht_jax as mj
from mpmht_jax.core.documents import write_atomically
from mpmht_jax.jobs.plots.canvas import canvas, legend_below, line_style
from mpmht_jax.simulation.results.rows import to_csv

HERE = Path(__file__).parent
SEED = 127  # The defaults were chosen on seed 1.
# For each link, SNRs on either side of a BLER.
BRACKETS = {
    "4x4-16qam": {0.1: (11.7, 12.0), 1e-3: (12.7, 13.0)},
    "4x4-64qam": {0.1: (22.0, 22.25), 1e-3: (23.0, 23.25)},
    "8x8-qpsk": {0.1: (5.0, 5.2), 1e-3: (5.65, 5.85)},
}
FRAMES = {0.1: 16_384, 1e-3: 196_608}
WORD_BITS = (8, 9, 10, 11, 12, 14, 16)


@dataclasses.dataclass(frozen=True)
class Point:
    """The SNR that a word length needs, and its paired loss to floats, with 95% intervals."""

    run: str
    link: str
    word_bits: int
    bler: float
    snr_db: float
    snr_low: float
    snr_high: float
    loss_db: float
    loss_low: float
    loss_high: float


def measure(
    out: Path, name: str, bler: float, widths: tuple[int, ...], snrs: list[float], **limits: float
) -> list[Point]:
    """Run `MPMHT` and each of `widths` on the same frames."""
    link = mj.Link.preset(name)
    bits = link.bits_per_symbol
    detectors = [mj.MPMHT(bits), *(mj.FixedMPMHT(bits, width) for width in widths)]
    results = mj.simulate(link, detectors, snrs, seed=SEED, out=out / name, **limits)  # type: ignore[arg-type]
    points = []
    for index, width in enumerate(widths, 1):
        gain = results.gain(bler, index)
        numbers = *results.snr_at(bler, index), -gain.value, -gain.high, -gain.low
        points.append(Point(out.name, name, width, bler, *(round(x, 3) for x in numbers)))
        click.echo(points[-1])
    return points


def draw(points: list[Point], path: Path) -> None:
    """A panel for each link."""
    links = list(dict.fromkeys(point.link for point in points))
    with canvas(path, (9.0, 3.2)) as figure:
        for axes, link in zip(figure.subplots(1, len(links), squeeze=False)[0], links, strict=True):
            own = [point for point in points if point.link == link]
            widths, snrs, low, high = np.transpose(
                [(p.word_bits, p.snr_db, p.snr_low, p.snr_high) for p in own]
            )
            floats = axes.axhline(own[0].snr_db - own[0].loss_db, color="black", linestyle=":")
            fixed = axes.errorbar(widths, snrs, (snrs - low, high - snrs), **line_style(1))
            axes.set(xlabel="Bits of the words and the metrics", xticks=widths, title=link)
        figure.axes[0].set_ylabel(f"SNR at BLER {points[0].bler:g} (dB)")
        legend_below(figure, [(fixed, "FixedMPMHT, with 95% intervals"), (floats, "MPMHT")])


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="One link, one word length and a few frames.")
@click.option("--out", type=Path, default=HERE / "results")
def main(quick: bool, out: Path) -> None:
    swept, defaults = [], []
    for name, brackets in list(BRACKETS.items())[: 1 if quick else None]:
        snrs = (brackets[0.1][0] + (np.array([0, 0.3]) if quick else np.arange(12) / 5)).tolist()
        limits = {"min_errors": 400, "max_frames": 256 if quick else 4096, "stop_below": 0.07}
        swept += measure(out / "widths", name, 0.1, (12,) if quick else WORD_BITS, snrs, **limits)
        for bler, ends in {} if quick else brackets.items():
            limits = {"min_errors": 0, "max_frames": FRAMES[bler]}
            defaults += measure(out / f"defaults-{bler:g}", name, bler, (16,), [*ends], **limits)
    write_atomically({out / "losses.csv": to_csv(defaults + swept)})
    draw(swept, out / "word_length.png")


if __name__ == "__main__":
    mj.use_all_cores()
    main()
