"""Curves against counted work. Receivers that differ only in numbers, such as K, form one."""

import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpmht_jax.jobs.plots.wording import receiver_parts
from mpmht_jax.simulation.results.crossing import Curve, NoCrossingError
from mpmht_jax.simulation.results.intervals import Estimate
from mpmht_jax.simulation.results.results import Results

# The detectors' options that set their cost, as a legend calls them.
_SIZES = {"k": "K"} | {x: x for x in ("iterations", "window", "pivots", "width", "threshold")}
_VALUE = re.compile(r"(=|×|at) [-+\d.e]+$")


class _Point(NamedTuple):
    work: float
    value: Estimate
    parts: list[str]
    options: dict[str, Any]


def cost_curves(
    runs: Sequence[Results], metric: str, count: str, target: float | None
) -> list[tuple[str, Curve]]:
    """The SNR that `target` needs against `count`, or without one the metric at each SNR."""
    several = len({run.labels["link"] for run in runs}) > 1
    families: dict[tuple[Any, ...], list[_Point]] = {}
    missing = []
    for run in runs:
        for index, label in enumerate(run.labels["receivers"]):
            options = run.config["receivers"][index]["detector"]
            try:
                found = list(_places(run, index, metric, count, target))
            except NoCrossingError as reason:
                missing.append(f"{label['receiver']}: {reason}")
                continue
            for place, x, y in found:
                parts = [run.labels["link"]] * several + receiver_parts(label) + place
                family = label["scaling"] == "none", *(x for x in parts if not _VALUE.search(x))
                point = _Point(x, y, parts, options if isinstance(options, dict) else {})
                families.setdefault(family, []).append(point)
    if not families:
        raise ValueError(f"axis={count!r} has no point to show; {'; '.join(missing[:3])}")
    for text in missing:
        warnings.warn(f"left out {text}", stacklevel=4)
    curves = []
    for points in families.values():
        apart = len({point.work for point in points}) < len(points)
        curves += [[point] for point in points] if apart else [sorted(points)]
    return [(_name(points), {p.work: p.value for p in points}) for points in curves]


def _places(
    run: Results, index: int, metric: str, count: str, target: float | None
) -> Iterator[tuple[list[str], float, Estimate]]:
    """One receiver's points, each after the words that place it."""
    rows = [row for row in run.rows if row.receiver == run.names[index]]
    counts = {row.snr_db: x for row in rows if (x := getattr(row, count)) is not None}
    snr = None if target is None else run.snr_at(target, index, metric)
    if not counts or (snr and not min(counts) <= snr.value <= max(counts)):
        raise NoCrossingError(
            f"its {count} were not counted, as in a run of an earlier release; add frames, or "
            "have your own part report them"
        )
    if snr:
        yield [], float(np.interp(snr.value, list(counts), list(counts.values()))), snr
    else:
        curve = run.curve(index, metric)
        yield from (([f"{snr_db:g} dB"], x, curve[snr_db]) for snr_db, x in counts.items())


def _name(points: list[_Point]) -> str:
    """What all the points share, and then their sizes from left to right."""
    parts = [part for part in points[0].parts if all(part in other.parts for other in points)]
    for option, name in _SIZES.items():
        sizes = [str(point.options.get(option) or "all") for point in points]
        parts += [f"{name} = {', '.join(sizes)}"] * (len(set(sizes)) > 1)
    return ", ".join(parts)
