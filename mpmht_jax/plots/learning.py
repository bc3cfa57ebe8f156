"""How a training went."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from mpmht_jax.plots.canvas import canvas, legend_below, line_style, set_title
from mpmht_jax.scaling.notation import format_scaling
from mpmht_jax.scaling.trained import TrainedScaling
from mpmht_jax.storage.documents import PathLike
from mpmht_jax.training.learned import TrainedParts

Trained = TrainedScaling | TrainedParts


def plot_training(trained: Trained | Sequence[Trained], out: PathLike | None = None) -> Figure:
    """Draw the loss and the validation BLER by step; a filled marker is the step that was kept."""
    scalings = [trained] if isinstance(trained, Trained) else trained
    with canvas(out, (5.6, 4.8)) as figure:
        (top, bottom), entries = figure.subplots(2, sharex=True), []
        for index, scaling in enumerate(scalings):
            history, style = scaling.history, line_style(index)
            steps = range(1, len(history["loss"]) + 1)
            top.plot(steps, history["loss"], color=style["color"], linewidth=0.7)
            bler = {v["step"]: v["block_errors"] / v["blocks"] for v in history["validation"]}
            (line,) = bottom.plot(list(bler), list(bler.values()), **style)
            if (best := history["best_step"]) in bler:
                bottom.plot(best, bler[best], **style | {"markerfacecolor": style["color"]})
            entries.append((line, _name(scaling)))
        top.set_ylabel("Training loss")
        bottom.set(xlabel="Step", ylabel="Validation BLER")
        set_title(top, scalings[0].history["link"])
        legend_below(figure, entries)
    return figure


def _name(trained: Trained) -> str:
    if isinstance(trained, TrainedScaling):
        return format_scaling(trained.module, trained.params) or type(trained.module).__name__
    return ", ".join(dict.fromkeys(name.partition(".")[0] for name in trained.weights))
