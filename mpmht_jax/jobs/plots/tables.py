"""The curves of a plot as text: a table for LaTeX, or data for pgfplots."""

import math
from pathlib import Path

from tabulate import tabulate

from ldpc.runtime.checks import check_choice, user_path
from mpmht_jax.core.documents import PathLike, write_atomically
from mpmht_jax.jobs.plots.charts import EBN0, Chart, Sources, chart
from mpmht_jax.simulation.results.intervals import Estimate

TABLE_ENDINGS = (".tex", ".dat")
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
_GREEK += "varsigma sigma tau upsilon phi chi psi omega"
# LaTeX has no command for a letter that looks Latin.
_SYMBOLS = (
    {chr(ord("α") + i): f"\\{name}" for i, name in enumerate(_GREEK.split())}
    | {chr(ord("Α") + i): f"\\{name.title()}" for i, name in enumerate(_GREEK.split())}
    | {a: rf"\mathrm{{{b}}}" for a, b in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)}
    | {"ϵ": r"\epsilon", "ϑ": r"\vartheta", "ϕ": r"\phi", "µ": r"\mu", "∞": r"\infty"}
    | {"×": r"\times", "−": "-", "≤": r"\leq", "≥": r"\geq", "≈": r"\approx", "²": "^2"}
)
_ESCAPES = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}
    | {sign: f"${symbol}$" for sign, symbol in _SYMBOLS.items()}
)


def table(
    runs: Sources,
    out: PathLike | None = None,
    *,
    metric: str | None = None,
    axis: str = "snr",
    target: float | None = None,
) -> str:
    """What `plot` would draw, with its intervals, as text.

    Args:
        runs: Results or sweeps, or their folders.
        out: A `.tex` file, for a booktabs table, which is also the default text; or a `.dat` file,
            for pgfplots. That has the column `x`, and for curve i from 1 on `yi`, `minusi`, `plusi`
            and, at points with no errors, `boundi`.
        metric, axis, target: As for `plot`.
    """
    ending = ".tex" if out is None else Path(out).suffix.lower()
    check_choice("table file ending", ending, TABLE_ENDINGS)
    text = (_latex if ending == ".tex" else _pgfplots)(chart(runs, metric, axis, target)) + "\n"
    if out is not None:
        write_atomically({user_path(out): text.encode()})
    return text


def _latex(found: Chart) -> str:
    def number(value: float) -> str:
        if not found.rate or not value:
            return f"{value:.3f}" if math.isfinite(value) else "-" * (value < 0) + r"\infty"
        digits, power = f"{value:.2e}".split("e")
        return rf"{digits} \times 10^{{{int(power)}}}"

    def cells(x: Estimate) -> list[str]:
        bound = found.rate and not x.value
        value = f"< {number(x.high)}" if bound else number(x.value)
        return [f"${value}$", f"$[{number(x.low)}, {number(x.high)}]$"]

    rows = [
        [_escaped(name) if first == x else "", f"${x:.6g}$", *cells(estimate)]
        for name, curve in found.curves
        for first in list(curve)[:1]
        for x, estimate in curve.items()
    ]
    headers = ["Receiver", _escaped(found.x) if found.own_x else found.x, found.y, r"95\% interval"]
    lines = [" & ".join(row) + r" \\" for row in (headers, *rows)]
    top = [r"\begin{tabular}{lrrr}", r"\toprule", lines[0], r"\midrule"]
    return "\n".join([*top, *lines[1:], r"\bottomrule", r"\end{tabular}"])


def _pgfplots(found: Chart) -> str:
    def cells(x: Estimate | None) -> list[float]:
        if x is None or (found.rate and not x.value):
            return [math.nan] * 3 + [x.high if x else math.nan]
        return [x.value, x.value - x.low, x.high - x.value, math.nan]

    places = sorted({x for _, curve in found.curves for x in curve})
    rows = [[x, *(v for _, curve in found.curves for v in cells(curve.get(x)))] for x in places]
    numbers = range(1, len(found.curves) + 1)
    headers = ["x", *(f"{x}{i}" for i in numbers for x in ("y", "minus", "plus", "bound"))]
    notes = [f"x: {found.x}", f"y: {found.y}"]
    notes += [f"{i}: {name}" for i, (name, _) in enumerate(found.curves, start=1)]
    comments = ["# " + " ".join(note.replace(EBN0, "Eb/N0").split()) for note in notes]
    texts = [[f"{v:.8g}" if math.isfinite(v) else "nan" for v in row] for row in rows]
    return "\n".join([*comments, tabulate(texts, headers, "plain", disable_numparse=True)])


def _escaped(text: str) -> str:
    return " ".join(text.split()).translate(_ESCAPES)
