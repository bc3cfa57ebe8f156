"""Does training find the best of a grid search, from a poor start on either side?"""

import csv
from pathlib import Path

import click

import mpmht_jax as mj
from mpmht_jax.core.description import versions_file
from mpmht_jax.core.documents import write_atomically
from mpmht_jax.jobs.plots.canvas import canvas, legend_below, line_style
from mpmht_jax.training.settings import Settings
from mpmht_jax.training.setups import Setup
from mpmht_jax.training.train import train_together

SNR_DB = 5.0
COLUMNS = """parameter found_by value frames block_errors bler bler_low bler_high
minus_grid minus_grid_low minus_grid_high"""
# For each parameter: its module, two poor starts and the grid.
RULES = {
    "beta": (mj.LinearScaling, (0.0, 1.0), [0.1 * i for i in range(11)]),
    "gamma": (mj.ExponentialScaling, (0.01, 4.0), [0.1 + 0.2 * i for i in range(11)]),
    "factor": (mj.ConstantScaling, (0.2, 2.5), [0.4 + 0.05 * i for i in range(11)]),
}


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="One start and a few frames.")
@click.option("--out", type=Path, default=Path(__file__).parent / "results")
def main(out: Path, quick: bool) -> None:
    """Train from each start, search each grid on seed 1, and judge all on fresh frames."""
    link, detector = mj.Link.preset("8x8-qpsk"), mj.MPMHT(2)
    rules = {"gamma": (mj.ExponentialScaling, (4.0,), [1.0])} if quick else RULES
    budget = {"min_errors": 0, "max_frames": 32 if quick else 4096}
    settings = Settings(steps=2, validation_frames=0) if quick else Settings()

    starts = [(name, x) for name, (_, values, _) in rules.items() for x in values]
    learners = [mj.Receiver(detector, rules[name][0](x)) for name, x in starts]
    trained = train_together([Setup(link, learners, SNR_DB)], settings, progress=True)

    grid = [(name, round(x, 2)) for name, (*_, values) in rules.items() for x in values]
    candidates = [mj.Receiver(detector, rules[name][0](x)) for name, x in grid]
    search = mj.simulate(link, candidates, SNR_DB, seed=1, **budget)  # type: ignore[arg-type]
    bler = {point: row.bler for point, row in zip(grid, search.rows, strict=True)}
    best = {name: min((p for p in grid if p[0] == name), key=bler.__getitem__) for name in rules}

    finalists = [mj.Receiver(detector, name="unscaled")]
    finalists += [mj.Receiver(detector, rules[n][0](x), name=n) for n, x in best.values()]
    finalists += [mj.Receiver(detector, scaling) for scaling in trained]
    final = mj.simulate(link, finalists, SNR_DB, seed=2, **budget)  # type: ignore[arg-type]

    cases = [("none", "", "")] + [(name, "grid", x) for name, x in best.values()]
    cases += [
        (name, f"trained from {x:g}", f"{scaling.values[name]:.3f}")
        for (name, x), scaling in zip(starts, trained, strict=True)
    ]
    write_atomically(versions_file(out))
    with (out / "starts.csv").open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(COLUMNS.split())
        for case, row in zip(cases, final.rows, strict=True):
            gap = final.difference(SNR_DB, row.receiver, case[0]) if "trained" in case[1] else ()
            rates = (f"{x:.4f}" for x in (row.bler, row.bler_low, row.bler_high, *gap))
            writer.writerow([*case, row.frames, row.block_errors, *rates])

    with canvas(out / "starts.png", (6.0, 3.4)) as figure:
        axes, entries = figure.subplots(), []
        for index, name in enumerate(rules):
            points, style = [p for p in grid if p[0] == name], line_style(index)
            (line,) = axes.plot([x for _, x in points], [bler[p] for p in points], **style)
            for value in (scaling.values[name] for scaling in trained if name in scaling.values):
                mark = axes.axvline(value, color=style["color"], linewidth=0.6)
            entries += [(line, f"grid of {name}"), (mark, f"trained {name}")]
        axes.set(xlabel="Parameter", ylabel=f"BLER of 8x8-qpsk at {SNR_DB:g} dB", yscale="log")
        legend_below(figure, entries)


if __name__ == "__main__":
    mj.use_all_cores()
    main()
