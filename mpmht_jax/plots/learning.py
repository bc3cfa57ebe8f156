"""How a training went."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mpmht_jax.plots.canvas import add_legend, canvas, name_curve, next_style, set_title
from mpmht_jax.plots.titles import link_title
from mpmht_jax.plots.wording import scaling_name
from mpmht_jax.scaling.notation import format_scaling
from mpmht_jax.storage.documents import PathLike
from mpmht_jax.training.trained import Trained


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
