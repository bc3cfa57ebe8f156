"""Claimed against observed confidence of LLRs."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from mpmht_jax.jobs.diagnostics import Diagnosis
from mpmht_jax.plots.canvas import canvas, legend_below, line_style, set_title
from mpmht_jax.storage.documents import PathLike


def plot_reliability(
    diagnoses: Sequence[Diagnosis], out: PathLike | None = None, *, title: str = ""
) -> Figure:
    """Draw what `diagnose` returned. A curve below the diagonal is over-confident."""
    with canvas(out, (5.0, 4.8)) as figure:
        axes, entries = figure.subplots(), []
        for index, (name, information, (claimed, observed, low, high)) in enumerate(diagnoses):
            style = line_style(index)
            (line,) = axes.plot(claimed, observed, **style)
            axes.fill_between(claimed, low, high, color=style["color"], alpha=0.12, linewidth=0)
            entries.append((line, f"{name}, GMI {information.gmi:.3f}"))
        entries.append((axes.axline((0, 0), slope=1, color="0.6", linewidth=0.8), "exact LLRs"))
        axes.set(xlabel="Claimed |LLR|", ylabel="Observed ln(right / wrong)", xlim=0, ylim=0)
        set_title(axes, title)
        legend_below(figure, entries)
    return figure
