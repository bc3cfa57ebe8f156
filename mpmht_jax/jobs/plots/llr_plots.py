"""How a training went, and the claimed against the observed confidence of LLRs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpmht_jax.core.documents import PathLike
from mpmht_jax.jobs.diagnostics import Diagnosis
from mpmht_jax.jobs.plots.canvas import add_legend, canvas, name_curve, next_style, set_title
from mpmht_jax.jobs.plots.titles import link_title
from mpmht_jax.jobs.plots.wording import receiver_name, scaling_name
from mpmht_jax.receiver.scalings.rules import format_scaling
from mpmht_jax.training.trained import Trained

_EXACT = "exact LLRs"


def plot_training(
    trained: Trained | Sequence[Trained], out: PathLike | None = None, *, ax: Any = None
) -> Figure:
    """Draw the loss and any validation BLER by step; a filled marker is the step that was kept.

    `ax` is your axes to draw on: one for the loss alone, or a pair.
    """
    trainings = [trained] if isinstance(trained, Trained) else trained
    panels = [] if ax is None else np.ravel(ax).tolist()
    validated = any(one.history["validation"] for one in trainings)
    with canvas(out, (5.6, 4.8 if validated else 3.2), *panels[:1]) as figure:
        panels = panels or np.ravel(figure.subplots(1 + validated, sharex=True)).tolist()
        for one in trainings:
            history, style = one.history, next_style(panels[0])
            steps, loss = range(1, len(history["loss"]) + 1), history["loss"]
            (line,) = panels[0].plot(steps, loss, **style | {"markevery": [], "linewidth": 0.7})
            name_curve(line, _name(one))
            bler = {v["step"]: v["bler"] for v in history["validation"]}
            for lower in panels[1:2]:
                lower.plot(list(bler), list(bler.values()), **style)
                lower.set_ylabel("Validation BLER")
                if (best := history["best_step"]) in bler:
                    lower.plot(best, bler[best], **style | {"markerfacecolor": style["color"]})
        panels[0].set_ylabel("Training loss")
        panels[:2][-1].set_xlabel("Step")
        if not panels[0].get_title():
            set_title(panels[0], link_title(trainings[0].config["link"]))
        add_legend(panels[0], below=ax is None)
    return figure


def _name(trained: Trained) -> str:
    text = trained.parts == ["scaling"] and format_scaling(trained.scaling, brief=True)
    return scaling_name(text) if text else ", ".join(trained.parts)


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
