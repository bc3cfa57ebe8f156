"""`mpmht train`: learn a scaling and save it."""

from typing import Any

import click

from ldpc.runtime.checks import match_choice, user_path
from mpmht_jax.cli import flags
from mpmht_jax.cli.parsing import CommaList, Count, Decibels
from mpmht_jax.cli.plans import Pending, Plan, Planned, check_fit, check_training
from mpmht_jax.cli.runtime import say, start


@click.command(cls=Planned)
@flags.link
@flags.detector
@click.option(
    "--scaling",
    help="linear, exponential, constant, clip, condition, table, network or list-network; with a "
    "start, as linear:0.9; a chain joined by +; or a trained file to go on from.  "
    "[default: exponential; with --learn, none]",
)
@click.option(
    "--learn",
    "parts",
    type=CommaList(),
    help="Learn these, for --weights: scaling, detector, decoder, estimator, pass-weights, or one "
    "of theirs such as pass-weights.offset.",
)
@click.option("--passes", default=1, show_default=True, help="Rounds of detection and decoding.")
@flags.passes
@flags.decoder
@click.option("--snr", type=Decibels(), help="5, or a range 4:6.  [default: the waterfall]")
@click.option("--target-bler", type=float, help="Aim at this low BLER, such as 1e-3.")
@click.option(
    "--loss",
    default="decoder",
    show_default=True,
    help="Or cross-entropy, far cheaper; or bler, counted, for a few numbers.",
)
@click.option(
    "--unroll", type=int, help="Decoder iterations that the loss passes.  [default: 6; min-sum: 4]"
)
@click.option("--steps", type=Count(), help="Optimiser steps.  [default: 60; bler 150]")
@click.option("--batch", type=Count(), help="Fresh frames per step.  [default: 64; bler 512]")
@click.option("--learning-rate", type=float, help="Adam's peak rate.  [default: 0.15; arrays 0.02]")
@click.option(
    "--validation-frames",
    type=Count(),
    help="Frames whose BLER chooses the step to keep.  [default: 2048, or 100 / --target-bler]",
)
@flags.seed_and_backend
@click.option("--out", type=user_path, metavar="FILE.json", required=True, help="The trained file.")
@click.option("--overwrite", is_flag=True, help="Replace a different training at --out.")
def train(
    pending: Pending,
    detector: str,
    scaling: str | None,
    parts: str | None,
    passes: int,
    snr: Any,
    quiet: bool,
    **options: Any,
) -> Plan:
    """Learn an LLR scaling, or other weights. The loss is plotted in FILE.loss.png.

    \b
      mpmht train --link 8x8-qpsk --scaling exponential --snr 5 --out gamma.json
      mpmht train --detector mpmht-soft --passes 3 --iterations 4 --keep-messages \\
                  --learn pass-weights --out weights.json
    """
    start()
    from mpmht_jax.cli.links import build_link
    from mpmht_jax.cli.receivers import build_decoder, build_receiver, build_scaling
    from mpmht_jax.cli.report import announce, is_stale, note_of_no_gain
    from mpmht_jax.core.catalogues import CHANNELS, parse_detector
    from mpmht_jax.core.hosts import is_leader
    from mpmht_jax.jobs.plots.llr_plots import plot_training
    from mpmht_jax.training.choice import Choice, of_the_link, with_starts
    from mpmht_jax.training.settings import TRAINING_LOSSES
    from mpmht_jax.training.train import train as learn

    link, names = build_link(options), parts and parts.split(",")
    module = build_scaling(scaling or ("none" if parts else "exponential"), pending, untrained=True)
    if module is None and not parts:
        raise ValueError("--scaling none has nothing to train; use, say, --scaling exponential")
    built = parse_detector(detector, link.bits_per_symbol)
    decoder, keep = build_decoder(options), options.pop("keep_messages")
    fields = {"decoder": decoder, "passes": passes, "keep_messages": keep}
    receiver = build_receiver(link, built, module, options.pop("weights"), pending, **fields)
    chosen = names and Choice.matching(names, link, with_starts(link, receiver, names)).names
    loadable = ("estimator.", *["channel."] * bool(CHANNELS.registered_text(link.channel)))
    for name in (name for name in of_the_link(link, chosen or ()) if not name.startswith(loadable)):
        raise ValueError(f"--learn names {name}, which belongs to the link; learn it with mj.train")
    options["loss"] = match_choice("loss", options["loss"], TRAINING_LOSSES)

    def check() -> None:
        check_training(link, snr, **options)
        check_fit(link, [receiver], options["backend"])

    def run() -> None:
        announce(link, [receiver], options["seed"], options["backend"])
        trained = learn(link, receiver, snr, learn=names or None, progress=not quiet, **options)

        out, history = options["out"], trained.history
        figure = out.with_suffix(".loss.png")
        if is_leader() and is_stale(figure, out):
            plot_training(trained, figure)
        say(
            f"\nTrained at {' to '.join(f'{snr:g}' for snr in dict.fromkeys(history['snr_db']))} dB"
        )
        for record in history["validation"]:
            kept = " (kept)" * (record["step"] == history["best_step"])
            errors = f"{record['block_errors']} of {record['blocks']} validation blocks wrong"
            say(f"step {record['step']:>5}: {errors}{kept}")
        for name, value in trained.values.items():
            say(f"{name} = {value:.4g}")
        note_of_no_gain(str(out), history)
        say(f"Saved {out} and {figure}")

    return Plan(run, check)
