"""`mpmht compare`: train, then scaled against unscaled."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any

import click

from ldpc.runtime.checks import user_path
from mpmht_jax.cli import flags
from mpmht_jax.cli.parsing import CommaList, Count, Decibels
from mpmht_jax.cli.plans import Pending, Plan, Planned, check_fit, check_training
from mpmht_jax.cli.runtime import say, start


@click.command(cls=Planned)
@flags.link
@flags.detector
@click.option(
    "--rivals",
    type=CommaList(),
    default="mpmht-soft,lmmse",
    show_default=True,
    help="Further detectors, shown unscaled; or none.",
)
@click.option(
    "--learned",
    help="A further scaling to train; or none.  [default: list-network if it fits, else network]",
)
@flags.decoder
@click.option("--snr", type=Decibels(), help="5, 4,5,6 or 4:6:0.25.  [default: search]")
@click.option(
    "--target-bler",
    "target",
    default=0.1,
    show_default=True,
    help="Where gains are stated, and from 0.01 down also trained for.",
)
@click.option("--train-snr", "train_snr_db", type=Decibels(), help="[default: the waterfall]")
@flags.count("--steps", 40, "Optimiser steps.")
@click.option(
    "--validation-frames",
    type=Count(),
    help="Frames whose BLER chooses the step to keep.  [default: 1024, or 20 / --target-bler]",
)
@flags.stop_rules(min_errors=300, max_frames=None)
@flags.seed_and_backend
@click.option(
    "--out", type=user_path, metavar="DIR", help="The run folder.  [default: under runs/]"
)
def compare(
    pending: Pending,
    detector: str,
    rivals: str,
    learned: str | None,
    snr: Any,
    out: Path | None,
    quiet: bool,
    **options: Any,
) -> Plan:
    """Train beta and gamma, then compare scaled with unscaled LLRs.

    One learned constant factor is the control, and a small network shows what more there is to
    gain. All receivers see the same frames, none of which was trained on.
    """
    start()
    from mpmht_jax.cli.links import build_link
    from mpmht_jax.cli.receivers import build_decoder, build_scaling
    from mpmht_jax.cli.report import announce, draw_run, is_stale, note_of_no_gain, print_counts
    from mpmht_jax.core.catalogues import parse_detector
    from mpmht_jax.core.description import describe
    from mpmht_jax.core.hosts import is_leader
    from mpmht_jax.jobs.comparison import LEARNED_FILE, best_learned, enough_frames, training_aim
    from mpmht_jax.jobs.comparison import compare as run_comparison
    from mpmht_jax.jobs.plots.llr_plots import plot_training
    from mpmht_jax.receiver.receiver import Receiver
    from mpmht_jax.simulation.results.gains import gains_table

    link, decoder = build_link(options), build_decoder(options)
    if options["max_frames"] is None:
        options["max_frames"] = enough_frames(options["target"])
    names = [detector] + ([] if rivals.strip().lower() == "none" else rivals.split(","))
    first, *others = [parse_detector(name, link.bits_per_symbol) for name in names]
    module = (
        best_learned(first) if learned is None else build_scaling(learned, pending, untrained=True)
    )
    if out is None:
        # Named after what a folder must not mix, so that other flags never meet a refusal.
        keys = ("train_snr_db", "steps", "validation_frames", "seed", "first_frame")
        fixed = [options[key] for key in keys] + [module] * (learned is not None)
        fixed += filter(None, [training_aim(options["target"])])
        setup = json.dumps(describe([link, first, others, decoder, fixed])).encode()
        out = (
            Path("runs")
            / f"compare-{link.streams}x{link.rx}-{hashlib.sha256(setup).hexdigest()[:6]}"
        )
    receivers = [Receiver(built, decoder=decoder) for built in (first, *others)]

    def run() -> None:
        announce(link, receivers, options["seed"], options["backend"])

        parts = {"rivals": others, "learned": module, "decoder": decoder}
        found = run_comparison(link, first, snr, out=out, progress=not quiet, **parts | options)
        print_counts(found.results)
        say(f"\n{gains_table(found.results, found.target)}")
        trained = {f"{name}.json": one for name, one in found.trained.items()}
        trained |= {LEARNED_FILE: found.learned} if found.learned else {}
        for name, one in trained.items():
            note_of_no_gain(name, one.history)
        if is_leader() and is_stale(out / "training.png", out / "constant.json"):
            plot_training(list(found.trained.values()), out / "training.png")
        draw_run(found.results, out)
        say(f"Trained for --scaling: {', '.join(trained)}")

    return Plan(run, lambda: _check(link, receivers, module, snr, **options), out)


def _check(
    link: Any,
    receivers: list[Any],
    module: Any,
    snr: Any,
    train_snr_db: Any,
    steps: int,
    validation_frames: int | None,
    backend: str | None,
    **options: Any,
) -> None:
    from mpmht_jax.receiver.scalings.rules import LinearScaling
    from mpmht_jax.simulation.simulate import check_options

    check_options(snr, **options)
    check_training(link, train_snr_db, steps=steps, validation_frames=validation_frames)
    learners = [dataclasses.replace(receivers[0], scaling=s) for s in (LinearScaling(), module)]
    check_fit(link, [*learners, *receivers[1:]], backend)
