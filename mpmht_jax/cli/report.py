"""What the commands print and draw around a run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ldpc.runtime.backend import use_backend
from mpmht_jax.cli.runtime import say
from mpmht_jax.core.description import environment
from mpmht_jax.core.hosts import is_leader
from mpmht_jax.core.own_parts import parameters
from mpmht_jax.core.part import offers
from mpmht_jax.jobs.plots.curves import plot
from mpmht_jax.link.codes import Decodes, Uncoded
from mpmht_jax.link.link import Link, counted
from mpmht_jax.receiver.decoder import Decoder, changed_settings
from mpmht_jax.receiver.receiver import Receiver
from mpmht_jax.simulation.labels import label_link, label_receivers
from mpmht_jax.simulation.results.folder import INDEX, RECORD
from mpmht_jax.simulation.results.results import Results
from mpmht_jax.simulation.results.rows import users_table
from mpmht_jax.simulation.results.sweeps import SWEEP_TABLE, Sweep, run_place


def announce(link: Link, receivers: Sequence[Receiver], seed: int, backend: str | None) -> None:
    """State what is about to run, defaults included."""
    with use_backend(backend):
        where = environment()
    decoders: list[Decoder] = list(dict.fromkeys(receiver.decoder for receiver in receivers))
    say(f"link      {label_link(link, receivers)}")
    for part in filter(None, (link.csi, link.interference)):
        say(f"          {part}")
    say(f"receiver  {', '.join(label['receiver'] for label in label_receivers(receivers))}")
    if not all(isinstance(user.code, Uncoded) for user in counted(link)):
        texts = (_decoder_text(user.code, x) for x in decoders for user in counted(link))
        say(f"decoder   {'; '.join(filter(None, dict.fromkeys(texts)))}")
    say(f"run       seed {seed}, {where['backend']} back end on {where['devices']}\n")


def _decoder_text(code: Any, decoder: Decoder) -> str:
    if not offers(code, Decodes):
        text = f"{decoder.schedule} {decoder.rule}, {decoder.iterations} iterations"
        return "" if isinstance(code, Uncoded) else text
    rule = changed_settings(decoder).get("rule", parameters(code.decode)["rule"].default)
    return f"{rule}, {decoder.iterations} iterations"


def print_counts(results: Results) -> None:
    """The table, and one per user if there are several."""
    say(f"\n{results}")
    if len(results.labels["payload_bits"]) > 1:
        say(f"\n{users_table(results.user_rows, results.labels)}")


def note_of_no_gain(name: str, history: dict[str, Any]) -> None:
    """Say so if a training kept its starting value."""
    if history["best_step"] == 0:
        say(f"{name} keeps its starting value: no later step had fewer validation errors")


def draw_sweep(sweep: Sweep, folder: Path) -> None:
    """Bring a sweep's plot up to date, if it has a point to show."""
    figure, receivers = folder / "sweep.png", range(len(next(iter(sweep.runs.values())).names))
    # Goodput against the SNR can always be drawn.
    metric = "goodput" if sweep.compares_rates else None
    shown = (
        bool(metric) or not sweep.target or any(sweep.snr_at(sweep.target, i) for i in receivers)
    )
    sources = [folder / INDEX, *(run_place(folder, value) / RECORD for value in sweep.runs)]
    if shown and is_leader() and any(is_stale(figure, source) for source in sources):
        plot(sweep, figure, metric=metric)
    say(
        f"\nSaved in {folder}: a run for each value, {SWEEP_TABLE}, {INDEX}"
        + f", {figure.name}" * shown
    )


def draw_run(results: Results, folder: Path, metric: str | None = None) -> None:
    """Bring the folder's plot up to date. A finished folder is not touched."""
    figure = folder / f"{metric or results.labels['metric']}.png"
    if is_leader() and is_stale(figure, folder / RECORD):
        plot(results, figure, metric=metric)
    say(f"\nSaved in {folder}: results.csv, {RECORD}, {figure.name}")


def is_stale(derived: Path, source: Path) -> bool:
    """Whether `derived` is missing or older than `source`."""
    return not derived.exists() or derived.stat().st_mtime_ns < source.stat().st_mtime_ns
