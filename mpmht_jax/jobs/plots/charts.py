"""From runs or a sweep to the curves that a figure and a table both show."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ldpc.runtime.checks import match_choice, user_path
from mpmht_jax.core.documents import PathLike
from mpmht_jax.core.names import NAMES
from mpmht_jax.jobs.plots.cost_curves import cost_curves
from mpmht_jax.jobs.plots.titles import link_parts, link_title
from mpmht_jax.jobs.plots.wording import parameter_name, receiver_parts
from mpmht_jax.simulation.results.crossing import Curve
from mpmht_jax.simulation.results.folder import INDEX, load_run
from mpmht_jax.simulation.results.gains import metric_title
from mpmht_jax.simulation.results.intervals import Estimate
from mpmht_jax.simulation.results.metrics import goodput_unit
from mpmht_jax.simulation.results.results import Results
from mpmht_jax.simulation.results.sweeps import Sweep, load_sweep, value_text

Source = Results | Sweep | PathLike
Sources = Source | Sequence[Source]

EBN0 = "$E_b/N_0$"
_AXES = {"snr": "SNR per receive antenna", "ebn0": EBN0}
_COUNTS = {
    "nodes": "Nodes per vector",
    "operations": "Real operations per vector",
    "iterations": "Decoder iterations per block",
}
_METRICS = {
    "bler": "Block error rate",
    "ber": "Bit error rate",
    "throughput": "Throughput (blocks per slot)",
    "residual_bler": "Residual block error rate",
    "goodput": "Goodput",
}
_RISING = ("throughput", "goodput")
_ENVELOPE = "best at each SNR"


class Chart(NamedTuple):
    """Named curves. Those of an error `rate` want a log scale, and a bound in place of a 0.

    `own_x` tells that the x label is the user's text, and `counted` that x is counted work. The
    curves numbered in `envelopes` are the best of others.
    """

    curves: list[tuple[str, Curve]]
    x: str
    y: str
    title: str
    rate: bool
    own_x: bool
    counted: bool = False
    envelopes: tuple[int, ...] = ()


def load_source(source: Source) -> Results | Sweep:
    """What a folder holds."""
    if isinstance(source, Results | Sweep):
        return source
    return load_sweep(source) if (user_path(source) / INDEX).exists() else load_run(source)


def chart(sources: Sources, metric: str | None, axis: str, target: float | None = None) -> Chart:
    """Runs against the SNR, sweeps against their parameter, or either against counted work."""
    listed: list[Any] = list(sources) if isinstance(sources, list | tuple) else [sources]
    loaded: list[Any] = list(map(load_source, listed))
    groups = [list(x.runs.values()) if isinstance(x, Sweep) else [x] for x in loaded]
    if not any(run.segments for runs in groups for run in runs) or not all(groups):
        raise ValueError(f"runs={sources!r:.80} holds no frames; give a run that has begun")
    first, axis = loaded[0], match_choice("axis", axis, _AXES | _COUNTS, NAMES)
    swept = isinstance(first, Sweep)
    metric = match_choice(
        "metric", metric or (first.metric if swept else first.labels["metric"]), _METRICS
    )
    links = {run.labels["link"] for runs in groups for run in runs}
    title = link_title(groups[0][0].config["link"]) if len(links) == 1 else ""
    y, rate = _y_label(metric, [run for runs in groups for run in runs]), metric not in _RISING
    if axis in _COUNTS:
        target = first.target if swept and target is None and metric != "goodput" else target
        curves = cost_curves([run for runs in groups for run in runs], metric, axis, target)
        y = _needed("SNR", metric, target) if target else y
        return Chart(curves, _COUNTS[axis], y, title, rate and not target, False, counted=True)
    if target is not None:
        raise ValueError(f"target={target} has no effect on axis={axis!r}; use axis='operations'")
    if len({(x.name, x.target) if isinstance(x, Sweep) else None for x in loaded}) > 1:
        raise ValueError("runs holds different kinds; give runs, or sweeps of one name and target")

    by_value = swept and not any(_has_curve_per_value(x, metric) for x in loaded)
    of_one = _of_sweep if by_value else _of_values if swept else _of_run
    each = [of_one(one, metric, axis) for one in loaded]
    marks = [name.endswith(_ENVELOPE) and swept for curves in each for name, _ in curves]
    names = [name for curves in each for name, _ in curves]
    if len(listed) > 1 and (len(links) > 1 or len(set(names)) < len(names)):
        for number, prefix in enumerate(_prefixes(listed, groups)):
            each[number] = [(f"{prefix}: {name}", curve) for name, curve in each[number]]
    x = parameter_name(first.name) if by_value else f"{_AXES[axis]} (dB)"
    if by_value and first.target:
        y, rate = _needed("SNR" if axis == "snr" else EBN0, metric, first.target), False
    curves, envelopes = [c for curves in each for c in curves], np.flatnonzero(marks).tolist()
    return Chart(curves, x, y, title, rate, by_value, envelopes=tuple(envelopes))


def _y_label(metric: str, runs: list[Results]) -> str:
    if metric != "goodput":
        return _METRICS[metric]
    if len(units := {goodput_unit(run.config) for run in runs}) > 1:
        raise ValueError("goodput has other units on a slot than without; draw those runs apart")
    return f"{_METRICS[metric]} ({units.pop()})"


def _has_curve_per_value(sweep: Sweep, metric: str) -> bool:
    """Text has no axis, and goodput over MCSs or over whole waterfalls is read against the SNR."""
    fixed = len({tuple(run.snr_db) for run in sweep.runs.values()}) == 1 and not sweep.target
    by_snr = metric == "goodput" and (sweep.compares_rates or not fixed)
    return by_snr or isinstance(next(iter(sweep.runs)), str)


def _prefixes(sources: list[Source], groups: list[list[Results]]) -> list[str]:
    """A folder's name, or else what tells a link from the others."""
    parts = [link_parts(runs[0].config["link"]) for runs in groups]
    own = [", ".join(x for x in one if not all(x in other for other in parts)) for one in parts]
    return [
        Path(source).resolve().name
        if not isinstance(source, Results | Sweep)
        else text
        if text and own.count(text) == 1
        else f"run {number}"
        for number, (source, text) in enumerate(zip(sources, own, strict=True), start=1)
    ]


def _of_values(sweep: Sweep, metric: str, axis: str) -> list[tuple[str, Curve]]:
    """Each run against the SNR, and over MCSs the envelope of each receiver's goodput."""
    names, curves = _names(list(sweep.runs.values())), list[tuple[str, Curve]]()
    for index, receiver in enumerate(names):
        start = f"{receiver}, " * (len(names) > 1)
        for value, run in sweep.runs.items():
            name = f"{start}{parameter_name(sweep.name)} {value_text(value)}"
            curves.append((name, _of_run(run, metric, axis)[index][1]))
        # Each MCS has its own Eb/N0 at an SNR, so no choice among them follows that axis.
        if metric == "goodput" and axis == "snr" and sweep.compares_rates:
            curves.append((start + _ENVELOPE, sweep.envelope(index)))
    return curves


def _needed(name: str, metric: str, target: float) -> str:
    return f"{name} at {metric_title(metric)} {target:g} (dB)"


def _shift(run: Results, axis: str) -> float:
    return run.labels["ebn0_offset_db"] if axis == "ebn0" else 0


def _of_run(run: Results, metric: str, axis: str) -> list[tuple[str, Curve]]:
    curves = [run.curve(index, metric).items() for index in range(len(run.names))]
    shifted = [{snr + _shift(run, axis): x for snr, x in curve} for curve in curves]
    return list(zip(_names([run]), shifted, strict=True))


def _of_sweep(sweep: Sweep, metric: str, axis: str) -> list[tuple[str, Curve]]:
    runs, curves = sweep.runs, list[tuple[str, Curve]]()
    if not sweep.target and axis != "snr":
        raise ValueError(f"axis={axis!r} has no effect on a sweep at fixed SNRs; leave it out")
    for index, name in enumerate(_names(list(runs.values()))):
        if sweep.target:
            found = sweep.snr_at(sweep.target, index, metric).items()
            curves.append(
                (name, {x: Estimate(*(v + _shift(runs[x], axis) for v in e)) for x, e in found})
            )
            continue
        for snr in sorted({snr for run in runs.values() for snr in run.curve(index)}):
            curves.append((f"{name}, {snr:g} dB", sweep.curve(snr, index, metric)))
    if not any(curve for _, curve in curves):
        raise ValueError(f"no curve of the sweep reaches {sweep.target}; add SNRs or frames")
    return curves


def _names(runs: list[Results]) -> list[str]:
    """For each receiver, the parts of its name that all `runs` share."""
    names = []
    for place, labels in enumerate(zip(*(run.labels["receivers"] for run in runs), strict=True)):
        first, *others = map(receiver_parts, labels)
        shared = [part for part in first if all(part in parts for parts in others)]
        stems = (part.partition(" = ")[0] for part in first if part not in shared)
        swept = [f"with {stem}" for stem in stems if stem in ("β", "γ")]  # its value is on the axis
        name = " ".join([", ".join(shared) or f"receiver {place}", *swept])
        names.append(f"{name} #{place}" if name in names else name)
    return names
