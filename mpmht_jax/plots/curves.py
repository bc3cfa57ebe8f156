"""Error rate against SNR."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ldpc.runtime.checks import match_choice, user_path
from mpmht_jax.plots.canvas import canvas, legend_below, line_style, set_title
from mpmht_jax.results.crossing import Curve
from mpmht_jax.results.folder import load_run
from mpmht_jax.results.results import Results
from mpmht_jax.storage.documents import PathLike

_AXES = {"snr": "SNR per receive antenna (dB)", "ebn0": "$E_b/N_0$ (dB)"}
_RATES = {"bler": "Block error rate", "ber": "Bit error rate"}
_BOUND: dict[str, Any] = {"marker": "v", "linestyle": "none"}


def plot(
    runs: Results | PathLike | Sequence[Results | PathLike],
    out: PathLike | None = None,
    *,
    metric: str | None = None,
    axis: str = "snr",
    title: str | None = None,
) -> Figure:
    """Draw runs together, with 95% intervals. A point with no errors is drawn as its upper bound.

    Args:
        runs: Results or run folders.
        out: A `.png`, `.pdf` or `.svg` file to write.
        metric: "bler" or "ber"; by default BER only if the first run is uncoded.
        axis: "snr" or "ebn0".
        title: By default the link, if all runs share it.
    """
    listed = list(runs) if isinstance(runs, list | tuple) else [runs]
    loaded = [run if isinstance(run, Results) else load_run(user_path(run)) for run in listed]  # type: ignore[arg-type]
    if not any(results.segments for results in loaded):
        raise ValueError(f"runs={runs!r:.80} holds no frames; give a run that has begun")
    metric = match_choice("metric", metric or loaded[0].labels["metric"], _RATES)
    axis = match_choice("axis", axis, _AXES)
    links = {results.labels["link"] for results in loaded}
    names = [name for results in loaded for name in results.names]
    prefixed = len(links) > 1 or len(set(names)) < len(names)

    with canvas(out) as figure:
        axes, bounded = figure.subplots(), False
        entries: list[tuple[Line2D, str]] = []
        curves: list[Curve] = []
        for number, (run, results) in enumerate(zip(listed, loaded, strict=True), start=1):
            prefix = f"run {number}" if isinstance(run, Results) else Path(str(run)).resolve().name
            shift = results.labels["ebn0_offset_db"] if axis == "ebn0" else 0
            for name in results.names:
                curve, style = results.curve(name, metric), line_style(len(entries))
                curves.append(curve)
                bounded |= _draw(axes, curve, shift, style)
                entries.append((Line2D([], [], **style), f"{prefix}: {name}" if prefixed else name))
        if bounded:
            entries.append((Line2D([], [], color="0.4", **_BOUND), "no errors: upper bound"))
        axes.set(xlabel=_AXES[axis], ylabel=_RATES[metric], yscale="log")
        _limit_rates(axes, curves)
        axes.grid(which="minor", axis="y", color="0.95")
        set_title(axes, (links.pop() if len(links) == 1 else "") if title is None else title)
        legend_below(figure, entries)
    return figure


def _draw(axes: Axes, curve: Curve, shift: float, style: dict[str, Any]) -> bool:
    """Draw one curve, and tell whether it has a point with no errors."""
    x, (value, low, high) = np.add(list(curve), shift), np.reshape(list(curve.values()), (-1, 3)).T
    seen = value > 0
    reach = np.stack([value - low, high - value])
    axes.errorbar(x, np.where(seen, value, np.nan), reach, elinewidth=0.7, capsize=1.5, **style)
    axes.plot(x[~seen], high[~seen], color=style["color"], **_BOUND)
    return not seen.all()


def _limit_rates(axes: Axes, curves: list[Curve]) -> None:
    """End at 1, and let the interval of a single error run off the axis, not stretch it."""
    lowest = min(point.value or point.high for curve in curves for point in curve.values())
    bottom, top = axes.get_ylim()
    axes.set_ylim(max(bottom, lowest / 10), min(top, 1.1))
