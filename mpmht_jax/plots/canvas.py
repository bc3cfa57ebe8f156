"""The look that all figures share, and how they are saved."""

import io
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ldpc.runtime.checks import check_choice, user_path
from mpmht_jax.storage.documents import PathLike, write_atomically

# Okabe and Ito's colours suit colour-blind readers; markers and dashes suit grey print.
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "osD^PX*h<>"
_DASHES = ("-", "--", "-.", ":")
_LEGEND_ROW_INCHES = 0.165
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.grid": True,
    "grid.color": "0.88",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 4.5,
    "savefig.dpi": 200,
    "text.usetex": False,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.fonttype": "none",
}


def figure_format(path: PathLike | None) -> str:
    """The format that the ending of `path` asks for."""
    suffix = ".png" if path is None else Path(path).suffix.lower()
    check_choice("plot file ending", suffix, (".png", ".pdf", ".svg"))
    return suffix[1:]


@contextmanager
def canvas(path: PathLike | None, size: tuple[float, float] = (5.6, 4.4)) -> Iterator[Figure]:
    """A figure to draw on, saved to `path` afterwards. It touches no global state."""
    kind = figure_format(path)
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=size, layout="constrained")
        yield figure
        if path is not None:
            image = io.BytesIO()
            figure.savefig(image, format=kind, bbox_inches="tight")
            write_atomically({user_path(path): image.getvalue()})


def line_style(index: int) -> dict[str, Any]:
    """The colour, marker and dash of the `index`-th curve."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "markerfacecolor": "none",
    }


def legend_below(figure: Figure, entries: list[tuple[Any, str]]) -> None:
    """A legend where it hides no data. Names stay text, even with `$` or a leading `_`."""
    longest = max(len(name) for _, name in entries)
    columns = int(min(max(figure.get_figwidth() * 14 // (longest + 8), 1), 4))
    # A long legend lengthens the figure, or it would squeeze the axes.
    rows = -(-len(entries) // columns)
    figure.set_figheight(figure.get_figheight() + _LEGEND_ROW_INCHES * max(rows - 3, 0))
    handles = [handle for handle, _ in entries]
    legend = figure.legend(handles, ["x"] * len(entries), loc="outside lower center", ncols=columns)
    for text, (_, name) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=name, parse_math=False)


def set_title(axes: Axes, title: str) -> None:
    """A title that stays text and fits the figure."""
    axes.set_title(textwrap.fill(title, 80), parse_math=False)
