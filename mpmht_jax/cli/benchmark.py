"""`mpmht benchmark`: check and time the default device."""

from typing import Any

import click

from mpmht_jax.cli import flags
from mpmht_jax.cli.parsing import Command
from mpmht_jax.cli.runtime import say, start


@click.command(cls=Command)
@flags.link
@flags.detector
@flags.decoder
@click.option("--snr", type=float, help="One SNR in dB.  [default: in the waterfall]")
@flags.count("--frames", 1024, "Frames that both the device and the CPU count.")
@click.option("--seconds", default=3.0, show_default=True, help="How long each stage is timed.")
def benchmark(
    detector: str, snr: float | None, frames: int, seconds: float, **options: Any
) -> None:
    """Check a GPU or TPU against the CPU, and time each stage. It takes about a minute."""
    start()
    import jax

    from ldpc.runtime.checks import check_integer, check_number
    from mpmht_jax.cli.links import build_link
    from mpmht_jax.cli.receivers import build_decoder
    from mpmht_jax.cli.report import announce
    from mpmht_jax.core.catalogues import parse_detector
    from mpmht_jax.jobs.benchmark import check_device, stage_rates
    from mpmht_jax.receiver.receiver import Receiver
    from mpmht_jax.simulation.engine import Engine
    from mpmht_jax.simulation.search import last_snr_above
    from mpmht_jax.simulation.simulate import checked_snrs

    check_integer("--frames", frames, 1, 2**24)
    check_number("--seconds", seconds, 0, 600)
    link, decoder = build_link(options), build_decoder(options)
    receiver = Receiver(parse_detector(detector, link.bits_per_symbol), decoder=decoder)
    announce(link, [receiver], 0, None)
    snr = (
        last_snr_above(Engine(link, [receiver]), 0.1, 0, 0.5)
        if snr is None
        else checked_snrs(snr)[0]
    )

    found, platform = check_device(link, receiver, snr, frames), jax.default_backend()
    device = (
        "the accelerator's program, run on the CPU"
        if platform == "cpu"
        else f"the {platform.upper()}"
    )
    say(f"Of {found.blocks} blocks at {snr:g} dB, {found.cpu} fail on the CPU")
    say(f"and {found.device} with {device}; {found.differing} differ.\n")
    if not found.holds:
        raise ValueError(
            "the counts differ by more than rounding; do not use this device's results"
        )
    say(f"{'stage':<24}frames per second")
    for stage, rate in stage_rates(link, receiver, snr, seconds):
        say(f"{stage:<24}{rate:>17,.0f}")
