"""Claimed against observed confidence of LLRs."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpmht_jax.jobs.diagnostics import Diagnosis
from mpmht_jax.plots.canvas import add_legend, canvas, name_curve, next_style, set_title
from mpmht_jax.plots.wording import receiver_name
from mpmht_jax.storage.documents import PathLike

_EXACT = "exact LLRs"


def plot_reliability(
    diagnoses: Sequence[Diagnosis],
    out: PathLike | None = None,
    *,
    title: str = "",
    ax: Axes | None = None,
) -> Figure:
    """Draw what `diagnose` returned. A curve below the diagonal is over-confident."""
    with canvas(out, (5.0, 4.8), ax) as figure:
        axes = ax or figure.subplots()
        for name, information, (claimed, observed, low, high), _ in diagnoses:
            reach, style = np.abs([observed - low, high - observed]), next_style(axes)
            reach[np.isinf(reach)] = np.nan  # all errors lie in one frame
            line = axes.errorbar(claimed, observed, reach, elinewidth=0.5, **style).lines[0]
            name_curve(line, f"{receiver_name(name)}, GMI {information.gmi:.3f}")
        if _EXACT not in axes.get_legend_handles_labels()[1]:
            name_curve(axes.axline((0, 0), slope=1, color="0.6", linewidth=0.8), _EXACT)
        axes.set(xlabel="Claimed $|$LLR$|$", ylabel="Observed ln(right / wrong)")
        axes.set_xlim(0, auto=None)
        axes.set_ylim(0, auto=None)
        if title:
            set_title(axes, title)
        add_legend(axes, below=ax is None)
    return figure
