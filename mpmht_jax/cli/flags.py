"""The flags that several commands share."""

import functools
from collections.abc import Callable
from typing import Any

import click

from mpmht_jax.cli.parsing import CommaList, Count
from mpmht_jax.core.catalogues import CHANNELS, DEFAULT_PRESET, DETECTORS, PRESETS

Decorator = Callable[[Any], Any]


def group(*decorators: Decorator) -> Decorator:
    """Apply several flags, which `--help` lists in this order."""

    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def count(name: str, default: int | None, text: str) -> Decorator:
    """A whole-number flag whose help shows its default."""
    return click.option(name, type=Count(), default=default, show_default=True, help=text)


link = group(
    click.option(
        "--link",
        metavar="PRESET",
        help=f"{', '.join(PRESETS)}, or a 5G reference channel such as G-FR1-A7-3 or "
        f"R.PDSCH.1-2.2. Other flags override it.  [default: {DEFAULT_PRESET}]",
    ),
    click.option("--streams", type=int, help="Transmit streams, 1 to 64."),
    click.option("--rx", type=int, help="Receive antennas.  [default: as many as streams]"),
    click.option(
        "--modulation", help="bpsk, qpsk, 16qam to 1024qam, or one per stream: qpsk,16qam."
    ),
    click.option(
        "--code", help="nr:K:N, wifi:648:5/6, turbo:K:N, uncoded:N, or a matrix FILE[:lifting=Z]."
    ),
    click.option("--mcs", metavar="TABLE:INDEX[:N]", help="A 5G MCS, in place of the last two."),
    click.option(
        "--user",
        multiple=True,
        help="One of several users, as 'streams=1 modulation=qpsk code=nr:576:1152 power-db=-3'. "
        "Also copies=, channel=, evm= and counted=false; on a slot rnti= and data-id=.",
    ),
    click.option("--channel", help=f"NAME[:OPTION=VALUE...]: {', '.join(CHANNELS.entries)}."),
    click.option("--coherence", type=Count(), help="Vectors for which a channel draw is held."),
    click.option("--csi", help="Imperfect knowledge, as error=0.01:pilots=4:correlation=0.99."),
    click.option(
        "--interference",
        help="Interferers, as inr-db=20:streams=1:samples=32:irc=true; on a slot also, last, "
        "channel=TDLC300-100.",
    ),
    click.option("--evm", type=float, help="The transmitters' RMS error, such as 0.035."),
    click.option(
        "--slot", help="Send a 5G slot, as prbs=24:scs=30 or direction=downlink:bundle=4."
    ),
    click.option("--tx", type=int, help="In a downlink slot: transmit antennas, 1, 2 or 4."),
    click.option(
        "--estimator",
        type=CommaList(),
        help="In a slot: known, ls, wiener or adaptive.  [default: wiener]",
    ),
    click.option("--harq", type=int, help="In a slot: the most transmissions of a block."),
)

decoder = group(
    click.option("--iterations", type=int, help="Decoder iterations per pass.  [default: 12]"),
    click.option(
        "--rule",
        help="sum-product, min-sum, normalized-min-sum, offset-min-sum, fixed-min-sum or "
        "fixed-min-star; for turbo, log-map or max-log.",
    ),
    click.option("--schedule", help="layered (the default) or flooding."),
    click.option("--factor", type=float, help="The factor of normalized-min-sum and max-log."),
    click.option("--offset", type=float, help="The offset of offset-min-sum and fixed-min-sum."),
    click.option("--damping", type=float, help="The share of its last value that a message keeps."),
    click.option(
        "--fixed-point",
        metavar="STEP:INPUT:MESSAGE:POSTERIOR",
        help="The step of a fixed rule, and its widths in bits.  [default: 0.25:6:7:8; for "
        "fixed-min-star 0.23:6:7:8]",
    ),
)

_detector = functools.partial(
    click.option,
    "--detector",
    default="mpmht",
    show_default=True,
    help=f"NAME[:OPTION=VALUE...]: {', '.join(DETECTORS.entries)}.",
)
detector = _detector()

passes = group(
    click.option("--keep-messages", is_flag=True, help="Let the decoder go on from pass to pass."),
    click.option("--weights", metavar="FILE.json", help="What `mpmht train --learn` wrote."),
)

receivers = group(
    _detector(type=CommaList()),
    click.option(
        "--scaling",
        type=CommaList(),
        default="none",
        show_default=True,
        help="none, linear:0.5, exponential:1.2, constant:0.6, clip:8, condition:0.1, a chain "
        "joined by +, or a trained file.",
    ),
    click.option(
        "--passes",
        type=CommaList(),
        default="1",
        show_default=True,
        help="Rounds of detection and decoding. A rival that cannot iterate gets all their "
        "iterations in one. Comma lists in these three flags, the next and --estimator run "
        "every combination on the same frames.",
    ),
    click.option(
        "--covariance",
        type=CommaList(),
        help="That of the interference: known, estimated or white.  [default: known]",
    ),
    passes,
    click.option(
        "--receiver",
        multiple=True,
        help="One receiver spelt out, in place of the lists: 'detector=mpmht-soft passes=3 "
        "iterations=4 keep-messages=true scaling=none name=IDD'.",
    ),
    decoder,
)

seed_and_backend = group(
    count("--seed", 0, "Fixes every frame."),
    click.option(
        "--backend",
        type=click.Choice(["auto", "jax", "kernel"]),
        help="jax forces the JAX reference in place of the CPU kernels.",
    ),
    click.option("--quiet", is_flag=True, help="Show no progress."),
)


def stop_rules(min_errors: int, max_frames: int | None) -> Decorator:
    """The flags that end a point or a curve, and that choose the frames."""
    by_target = "" if max_frames else "  [default: 4096, or 50 / --target-bler]"
    return group(
        count("--min-errors", min_errors, "Wrong frames that end a point; 0 runs --max-frames."),
        count("--max-frames", max_frames, "Frames that end a point." + by_target),
        click.option("--max-seconds", type=float, help="Seconds that end a point."),
        click.option("--stop-below", type=float, help="End a curve at its first rate below this."),
        count("--first-frame", 0, "The first frame's number, to split a seed between runs."),
        click.option(
            "--batch", type=Count(), help="Frames per call; the counts do not depend on it."
        ),
    )
