"""The look that all figures share, and how they are saved. The caller's rcParams come first."""

import io
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from ldpc.runtime.checks import check_choice, user_path
from mpmht_jax.core.documents import PathLike, write_atomically

FIGURE_ENDINGS = (".png", ".pdf", ".svg", ".eps")
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For text that may hold the user's names."""

# Okabe and Ito's colours suit colour-blind readers; markers and dashes suit grey print.
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "osD^PX*x<>"
_DASHES = ("-", "--", "-.", ":")
_LEGEND_ROW_INCHES = 0.165
_LOOK: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": "medium",
    "axes.grid": True,
    "axes.grid.which": "both",
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 4.5,
}
_ALWAYS: dict[Any, Any] = {
    "legend.fontsize": "small",
    "legend.frameon": False,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "ps.fonttype": 42,
    "svg.fonttype": "none",
}


class _Drawing(Figure):
    """A notebook shows it as a picture, even before pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        return _image(self, "png", dpi=110)


def figure_format(path: PathLike | None) -> str:
    """The format that the ending of `path` asks for."""
    suffix = ".png" if path is None else Path(path).suffix.lower()
    check_choice("plot file ending", suffix, FIGURE_ENDINGS)
    return suffix[1:]


@contextmanager
def canvas(
    path: PathLike | None, size: tuple[float, float] = (5.6, 4.4), axes: Any = None
) -> Iterator[Figure]:
    """A new figure, or that of the caller's `axes`, which is saved to `path` afterwards.

    It touches no global state.
    """
    kind = figure_format(path)
    if not isinstance(axes, Axes | None):
        raise ValueError(f"ax={axes!r:.60} is not allowed; pass one of plt.subplots()'s axes")
    with matplotlib.rc_context(_unset(_ALWAYS | (_LOOK if axes is None else {}))):
        own_size = size if _unset({"figure.figsize": size}) else None
        figure: Any = axes.figure.figure if axes else _Drawing(own_size, layout="constrained")
        yield figure
        if path is not None:
            write_atomically({user_path(path): _image(figure, kind)})


def line_style(index: int) -> dict[str, Any]:
    """The colour, marker and dash of the `index`-th curve."""
    style = {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "markerfacecolor": "none",
    }
    cycle = (
        [] if _unset({"axes.prop_cycle": None}) else list(matplotlib.rcParams["axes.prop_cycle"])
    )
    return style | (cycle[index % len(cycle)] if cycle else {})


def next_style(axes: Axes) -> dict[str, Any]:
    """That of the curve after those that `axes` has in its legend."""
    return line_style(len(axes.get_legend_handles_labels()[0]))


def name_curve(line: Any, name: str) -> None:
    """Label `line` so that `name` stays text, also in a legend that the caller makes later."""
    line.plain_name = name
    line.set_label("\u200b" * name.startswith("_") + name.replace("$", r"\$"))


def add_legend(axes: Axes, below: bool) -> None:
    """A legend of all that is labelled on `axes`: below the figure, or on the axes."""
    handles, labels = axes.get_legend_handles_labels()
    names = [getattr(handle, "plain_name", None) for handle in handles]
    if below:
        legend_below(axes.figure, list(zip(handles, names, strict=True)))  # type: ignore[arg-type]
    else:
        _set_names(axes.legend(handles, labels), names)


def legend_below(figure: Figure, entries: list[tuple[Any, str]]) -> None:
    """A legend where it hides no data. Names stay text, even with `$` or a leading `_`."""
    handles, names = zip(*entries, strict=True)
    scale = matplotlib.rcParams["font.size"] / _LOOK["font.size"]
    columns = int(min(max(figure.get_figwidth() * 15 / scale // (max(map(len, names)) + 8), 1), 4))
    # A long legend lengthens the figure, or it would squeeze the axes.
    if _unset({"figure.figsize": None}):
        rows = -(-len(entries) // columns)
        figure.set_figheight(figure.get_figheight() + _LEGEND_ROW_INCHES * scale * max(rows - 3, 0))
    blanks = ["x"] * len(entries)
    _set_names(figure.legend(handles, blanks, loc="outside lower center", ncols=columns), names)


def set_title(axes: Axes, title: str) -> None:
    """A title that stays text and fits the axes."""
    points = axes.get_position().width * axes.figure.bbox.width / axes.figure.dpi * 72
    letters = int(2.2 * points / axes.title.get_fontproperties().get_size_in_points())
    axes.set_title(textwrap.fill(title, max(letters, 10)), **PLAIN)


def _set_names(legend: Legend, names: Any) -> None:
    for text, name in zip(legend.get_texts(), names, strict=True):
        if name is not None:
            text.set(text="\n".join(name.splitlines()), **PLAIN)


def _unset(settings: dict[Any, Any]) -> dict[Any, Any]:
    """Those of `settings` that the caller has left at matplotlib's defaults."""
    usual, now = matplotlib.rcParamsDefault, matplotlib.rcParams
    return {key: value for key, value in settings.items() if now[key] == usual[key]}


def _image(figure: Figure, kind: str, **options: Any) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format=kind, bbox_inches="tight", **options)
    return image.getvalue()
