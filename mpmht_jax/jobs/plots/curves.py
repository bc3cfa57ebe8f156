"""A metric against the SNR, the parameter of a sweep, or counted work."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mpmht_jax.core.documents import PathLike
from mpmht_jax.jobs.plots.canvas import PLAIN, add_legend, canvas, name_curve, next_style, set_title
from mpmht_jax.jobs.plots.charts import Chart, Sources, chart
from mpmht_jax.simulation.results.crossing import Curve

_BOUND = "no errors: upper bound"
_LOG_SPAN = 50  # Swept values further apart than this factor get a log scale.
_COUNTED_LOG_SPAN = 8


def plot(
    runs: Sources,
    out: PathLike | None = None,
    *,
    metric: str | None = None,
    axis: str = "snr",
    target: float | None = None,
    title: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw runs together, with 95% intervals. A point with no errors is drawn as its upper bound.

    Args:
        runs: Results or sweeps, or their folders.
        out: A `.png`, `.pdf`, `.svg` or `.eps` file to write.
        metric: "bler", "ber", "throughput", "residual_bler" or "goodput"; by default the first
            run's own. A sweep over MCSs shows the envelope of their goodput too.
        axis: "snr" or "ebn0"; or counted work: "operations", "nodes" or "iterations".
        target: Against counted work, show the SNR at which the metric reaches this; by default a
            sweep's own. Without one, show the metric at each SNR.
        title: By default the link, if all runs share it and `ax` has none.
        ax: Draw on these axes, beside what they hold, and not on a new figure.
    """
    found = chart(runs, metric, axis, target)
    with canvas(out, axes=ax) as figure:
        axes = ax or figure.subplots()
        empty = not axes.has_data()
        bounded = [
            _draw_envelope(axes, *named)
            if i in found.envelopes
            else _draw(axes, *named, found.rate)
            for i, named in enumerate(found.curves)
        ]
        if any(bounded) and _BOUND not in axes.get_legend_handles_labels()[1]:
            name_curve(axes.plot([], [], "v", color="0.4")[0], _BOUND)
        axes.set_xlabel(found.x, **PLAIN if found.own_x else {})
        axes.set_ylabel(found.y)
        _scale(axes, found, empty)
        if title is not None or not axes.get_title():
            set_title(axes, found.title if title is None else title)
        add_legend(axes, below=ax is None)
    return figure


def _draw(axes: Axes, name: str, curve: Curve, rate: bool) -> bool:
    """Draw one curve, and tell whether it has a point with no errors."""
    x, (value, low, high) = np.array(list(curve)), np.reshape(list(curve.values()), (-1, 3)).T
    seen, style = (value > 0) | (not rate), next_style(axes)
    reach = np.stack([value - low, high - value]).clip(0)
    reach[np.isinf(reach)] = np.nan  # a side that the points leave open
    y = np.where(seen, value, np.nan)
    name_curve(axes.errorbar(x, y, reach, elinewidth=0.7, capsize=1.5, **style).lines[0], name)
    if not seen.all():
        axes.plot(x[~seen], high[~seen], "v", color=style["color"])
    return not seen.all()


def _draw_envelope(axes: Axes, name: str, curve: Curve) -> bool:
    """A broad line behind the curves that it follows."""
    y, colour = [x.value for x in curve.values()], next_style(axes)["color"]
    name_curve(axes.plot(list(curve), y, color=colour, alpha=0.3, linewidth=5, zorder=1)[0], name)
    return False


def _scale(axes: Axes, found: Chart, empty: bool) -> None:
    places = np.array([x for _, curve in found.curves for x in curve])
    span = _COUNTED_LOG_SPAN if found.counted else _LOG_SPAN
    if (found.own_x or found.counted) and places.max() > span * places.min() > 0:
        axes.set_xscale("log")
    elif found.own_x and (places % 1 == 0).all():
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if not found.rate:
        return
    axes.set_yscale("log")
    if empty:
        # End at 1, and let the interval of a single error run off the axis, not stretch it.
        lowest = min(x.value or x.high for _, curve in found.curves for x in curve.values())
        bottom, top = axes.get_ylim()
        axes.set_ylim(max(bottom, lowest / 10), min(top, 1.1), auto=None)
