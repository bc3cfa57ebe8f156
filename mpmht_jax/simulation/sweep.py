"""The public call that runs an experiment for each value of a parameter."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

import ldpc
from ldpc.runtime.checks import check_integer, check_number, user_path
from mpmht_jax.core.catalogues import MODULATION_NAMES
from mpmht_jax.core.documents import PathLike, holds, sole_writer, write_atomically
from mpmht_jax.core.hosts import from_leader, together
from mpmht_jax.core.own_parts import own_parts
from mpmht_jax.link.link import Link, check_link
from mpmht_jax.receiver.receiver import Receiver, Receivers, as_receivers
from mpmht_jax.simulation.labels import label_setup
from mpmht_jax.simulation.results.folder import INDEX, LOCK, stored_run
from mpmht_jax.simulation.results.results import Results
from mpmht_jax.simulation.results.rows import to_csv
from mpmht_jax.simulation.results.sweeps import (
    SWEEP_TABLE,
    Sweep,
    Value,
    index_document,
    load_sweep,
    peak_goodput,
    run_place,
)
from mpmht_jax.simulation.simulate import MAX_POINTS, simulate

Build = Callable[[Any], tuple[Link, Receivers]]
Setup = tuple[Link, tuple[Receiver, ...]]
_POINTS_PER_ROUND, _MOST_ROUNDS = 3, 20


def sweep(
    build: Build,
    values: Sequence[Any],
    snr_db: float | Sequence[float] | None = None,
    *,
    name: str = "value",
    target: float | None = None,
    out: PathLike | None = None,
    **options: Any,
) -> Sweep:
    """`simulate` the link and receivers that `build(value)` returns, for each of `values`.

    Args:
        build: Returns `(link, receivers)`, with equally many receivers for all values.
        values: Up to 1,000 numbers, texts or entries of `ldpc.mcs`. All get the same seed.
        snr_db: One or several SNRs. None finds each waterfall. If the values differ in rate, it
            also follows each down to where a lower rate has more goodput.
        name: What is varied, for tables and plots.
        target: Show the SNR at which the metric reaches this. By default the metric itself is
            shown if SNRs are given, and else the SNR at a BLER of 0.1 or a throughput of 0.7.
        out: A folder with a run for each value. Calling again resumes it, or adds values.
            Those that it holds are built and run too, which shows that all belong together.

    The other `options` are those of `simulate`, and `metric` may also be "goodput".
    """
    with together(), ExitStack() as held:
        folder = None if out is None else user_path(out)
        stored = from_leader(lambda: _stored_values(folder, str(name))) if folder else []
        given, setups = checked_setups(build, values, stored)
        metric = options.get("metric") or label_setup(*next(iter(setups.values())))["metric"]
        if metric == "goodput":
            if target is not None:
                raise ValueError(f"target={target} cannot go with metric='goodput'; leave one out")
            del options["metric"]
        elif target is None and snr_db is None:
            target = {"throughput": 0.7, "ber": 1e-3}.get(metric, 0.1)
        if target is not None:
            options["target"] = target = check_number("target", target, 0, 1, strict=True)
        index = index_document(str(name), list(given), metric, target)
        if folder:
            from_leader(lambda: _claim(folder, held))

        def run(x: Value, snrs: Any) -> Results:
            setup = setups.get(x) or _built(build, given[x], setups)
            return simulate(*setup, snrs, out=folder and run_place(folder, x), **options)

        runs = {x: run(x, snr_db) for x in stored}  # first, since they may refuse
        if folder:
            from_leader(lambda: _save(folder / INDEX, index))
        runs = {x: runs.get(x) or run(x, snr_db) for x in given}
        found = Sweep(str(name), runs, metric, target)
        if snr_db is None and found.compares_rates:
            _follow_down(found, run)
        if folder:
            table = to_csv(found.rows)
            from_leader(lambda: _save(folder / SWEEP_TABLE, table))
    return found


def _follow_down(found: Sweep, run: Callable[[Value, list[float]], Results]) -> None:
    """Add lower SNRs to each run, until it has clearly less goodput than one of a lower rate."""
    runs = found.runs
    peaks = {x: peak_goodput(one) for x, one in runs.items()}
    lowest = min(runs, key=lambda x: (peaks[x], min(runs[x].snr_db)))
    # Retransmissions flatten the curves.
    step = 1.0 if runs[lowest].labels.get("transmissions", 1) > 1 else 0.25

    def extend(x: Value, points: int) -> None:
        more = run(x, [min(runs[x].snr_db) - step * (i + 1) for i in range(points)])
        segments = tuple(dict.fromkeys(runs[x].segments + more.segments))
        runs[x] = dataclasses.replace(more, segments=segments)

    def may_lead(x: Value) -> bool:
        lower = {y: runs[y] for y in runs if peaks[y] < peaks[x]}
        receivers = range(len(runs[x].names)) if lower else ()
        return any(_may_lead(runs[x], dataclasses.replace(found, runs=lower), i) for i in receivers)

    for _ in range(_MOST_ROUNDS):
        # The lowest rate must be known wherever another is compared with it.
        if (gap := min(runs[lowest].snr_db) - min(min(x.snr_db) for x in runs.values())) > 0:
            extend(lowest, math.ceil(gap / step))
        if not (unsettled := list(filter(may_lead, runs))):
            return
        for x in unsettled:
            extend(x, _POINTS_PER_ROUND)


def _may_lead(own: Results, lower: Sweep, receiver: int) -> bool:
    snr_db, mine = next(iter(own.curve(receiver, "goodput").items()))
    least = max((x.low for snr, x in lower.envelope(receiver).items() if snr <= snr_db), default=0)
    return mine.value > 0 and mine.high > least


def checked_setups(
    build: Build, values: Any, stored: Sequence[Value] = ()
) -> tuple[dict[Value, Any], dict[Value, Setup]]:
    """The values by their labels, and the setups that can be built now, so that slips show early.

    Building may change a user's part, so one that has any is built only just before it runs.
    """
    if not callable(build):
        raise ValueError(
            f"build={build!r:.60} is not allowed; pass lambda value: (link, receivers)"
        )
    given = _labelled(values)
    if earlier := [x for x in stored if x not in given]:
        if isinstance(next(iter(given.values())), ldpc.MCS):
            earlier = [_mcs_named(label) for label in earlier]
        given = _labelled([*earlier, *given.values()])
        if isinstance(stored[0], str):  # which keep their order
            given = {x: given[x] for x in stored} | given
    setups: dict[Value, Setup] = {}
    for place, value in given.items():
        setup = _built(build, value, setups)
        if own_parts(setup):
            return given, setups or {place: setup}
        setups[place] = setup
    return given, setups


def _mcs_named(label: Value) -> ldpc.MCS:
    for table, index in itertools.product(range(1, 5), range(29)):
        with suppress(ValueError):
            if label in _labelled([entry := ldpc.mcs(table, index)]):
                return entry
    raise ValueError(f"the folder holds the value {label}, which is no MCS; choose another")


def _labelled(values: Any) -> dict[Value, Any]:
    """Numbers in rising order, or texts as they come."""
    if isinstance(values, str):
        raise ValueError(f"values={values!r} is one text; pass a list")
    listed = np.asarray(values, object).ravel().tolist()
    check_integer("the number of values", len(listed), 1, MAX_POINTS)
    if all(isinstance(x, ldpc.MCS) for x in listed):
        return {f"{MODULATION_NAMES[x.bits_per_symbol]} {x.rate * 1024:g}/1024": x for x in listed}
    if not all(isinstance(x, str) for x in listed):
        return dict(sorted({float(f"{check_number('value', x):.12g}"): x for x in listed}.items()))
    if len({run_place(Path(), x).name.lower() for x in listed}) < len(set(listed)):
        raise ValueError(f"values={listed!r:.100} differ only in case or punctuation; rename some")
    return {x: x for x in listed}


def _built(build: Build, value: Any, others: dict[Value, Setup]) -> Setup:
    built = build(value)
    if not isinstance(built, tuple | list) or len(built) != 2:
        raise ValueError(f"build returned {built!r:.60}; return (link, receivers)")
    check_link(built[0])
    setup = built[0], as_receivers(built[1])
    if len(counts := {len(receivers) for _, receivers in (setup, *others.values())}) > 1:
        raise ValueError(f"the values have {sorted(counts)} receivers; give all equally many")
    return setup


def _stored_values(folder: Path, name: str) -> list[Value]:
    stored = load_sweep(folder) if (folder / INDEX).exists() else None
    if stored and stored.runs and stored.name != name:
        raise ValueError(f"{folder} holds a sweep of {stored.name}, not {name}; choose another")
    return list(stored.runs) if stored else []


def _claim(folder: Path, held: ExitStack) -> None:
    held.enter_context(sole_writer(folder, folder / LOCK))
    if stored_run(folder):
        raise ValueError(f"{folder} holds a single run; choose another folder for the sweep")


def _save(path: Path, data: bytes) -> None:
    if not holds(path, data):
        write_atomically({path: data})
