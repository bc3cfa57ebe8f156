"""The public call that runs an experiment for each value of a parameter."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ldpc.runtime.checks import check_integer, check_number, user_path
from mpmht_jax.execution.hosts import from_leader, together
from mpmht_jax.link.link import Link, check_link
from mpmht_jax.parts.own import own_parts
from mpmht_jax.receiver.receiver import Receiver, Receivers, as_receivers
from mpmht_jax.results.folder import INDEX, LOCK, stored_run
from mpmht_jax.results.sweeps import Sweep, index_document, load_sweep, run_place
from mpmht_jax.simulation.labels import label_setup
from mpmht_jax.simulation.simulate import MAX_POINTS, simulate
from mpmht_jax.storage.documents import PathLike, sole_writer, write_atomically

Build = Callable[[Any], tuple[Link, Receivers]]
Setup = tuple[Link, tuple[Receiver, ...]]


def sweep(
    build: Build,
    values: Sequence[float],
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
        values: Up to 1,000 numbers. All get the same seed.
        snr_db: One or several SNRs. None finds each waterfall.
        name: What is varied, for tables and plots.
        target: Show the SNR at which the metric reaches this. By default the metric itself is
            shown if SNRs are given, and else the SNR at a BLER of 0.1 or a throughput of 0.7.
        out: A folder with a run for each value. Calling again resumes it, or adds values.

    The other `options` are those of `simulate`.
    """
    with together(), ExitStack() as held:
        given, setups = checked_setups(build, values)
        metric = options.get("metric") or label_setup(*next(iter(setups.values())))["metric"]
        if target is None and snr_db is None:
            target = {"throughput": 0.7, "ber": 1e-3}.get(metric, 0.1)
        if target is not None:
            options["target"] = target = check_number("target", target, 0, 1, strict=True)
        index = index_document(str(name), list(given), metric, target)
        folder = None if out is None else user_path(out)
        if folder:
            from_leader(lambda: _claim(folder, str(name), index, held))
        runs = {}
        for x, value in given.items():
            setup = setups.get(x) or _built(build, value, setups)
            runs[x] = simulate(*setup, snr_db, out=folder and run_place(folder, x), **options)
        if folder:
            from_leader(lambda: _save_index(folder, index))
    return Sweep(str(name), runs, metric, target)


def checked_setups(build: Build, values: Any) -> tuple[dict[float, Any], dict[float, Setup]]:
    """The values in rising order, and the setups that can be built now, so that slips show early.

    Building may change a user's part, so one that has any is built only just before it runs.
    """
    if not callable(build):
        raise ValueError(
            f"build={build!r:.60} is not allowed; pass lambda value: (link, receivers)"
        )
    listed = np.asarray(values, object).ravel().tolist()
    check_integer("the number of values", len(listed), 1, MAX_POINTS)
    given = dict(sorted({float(f"{check_number('value', x):.12g}"): x for x in listed}.items()))
    setups: dict[float, Setup] = {}
    for place, value in given.items():
        setup = _built(build, value, setups)
        if own_parts(setup):
            return given, setups or {place: setup}
        setups[place] = setup
    return given, setups


def _built(build: Build, value: Any, others: dict[float, Setup]) -> Setup:
    built = build(value)
    if not isinstance(built, tuple | list) or len(built) != 2:
        raise ValueError(f"build returned {built!r:.60}; return (link, receivers)")
    check_link(built[0])
    setup = built[0], as_receivers(built[1])
    if len(counts := {len(receivers) for _, receivers in (setup, *others.values())}) > 1:
        raise ValueError(f"the values have {sorted(counts)} receivers; give all equally many")
    return setup


def _claim(folder: Path, name: str, index: bytes, held: ExitStack) -> None:
    held.enter_context(sole_writer(folder, folder / LOCK))
    if stored_run(folder):
        raise ValueError(f"{folder} holds a single run; choose another folder for the sweep")
    if not (folder / INDEX).exists() or not (stored := load_sweep(folder)).runs:
        _save_index(folder, index)
    elif stored.name != name:
        raise ValueError(f"{folder} holds a sweep of {stored.name}, not {name}; choose another")


def _save_index(folder: Path, index: bytes) -> None:
    """It lists one request's values only, since nothing shows that others were built alike."""
    if not (folder / INDEX).exists() or (folder / INDEX).read_bytes() != index:
        write_atomically({folder / INDEX: index})
