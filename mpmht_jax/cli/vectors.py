"""`mpmht vectors`: test vectors for hardware."""

from pathlib import Path
from typing import Any

import click

from ldpc.runtime.checks import user_path
from mpmht_jax.cli import flags
from mpmht_jax.cli.plans import Pending, Plan, Planned
from mpmht_jax.cli.runtime import say, start


@click.command(cls=Planned)
@flags.link
@click.option(
    "--detector", default="mpmht-fixed", show_default=True, help="With options, as :word-bits=12."
)
@click.option("--scaling", default="none", show_default=True, help="A trained table:gain-bits=8.")
@flags.decoder
@click.option("--snr", type=float, required=True, help="One SNR in dB.")
@flags.count("--frames", 1, "Frames to write.")
@flags.seed_and_backend
@click.option("--out", type=user_path, metavar="DIR", required=True, help="The files' folder.")
def vectors(
    pending: Pending,
    detector: str,
    scaling: str,
    snr: float,
    frames: int,
    out: Path,
    seed: int,
    backend: str | None,
    **options: Any,
) -> Plan:
    """Write each stage's integers as .hex files for $readmemh.

    The rule is fixed-min-star, unless you name fixed-min-sum.

    \b
      mpmht vectors --link 4x4-16qam --snr 12 --frames 2 --out vectors
    """
    start()
    from ldpc.runtime.backend import use_backend
    from mpmht_jax.cli.links import build_link
    from mpmht_jax.cli.receivers import build_decoder, build_scaling
    from mpmht_jax.cli.report import announce
    from mpmht_jax.core.catalogues import parse_detector
    from mpmht_jax.core.hosts import is_leader
    from mpmht_jax.jobs.vectors import MANIFEST, check_vectors, write_vectors
    from mpmht_jax.receiver.receiver import Receiver
    from mpmht_jax.simulation.simulate import check_options

    link = build_link(options)
    receiver = Receiver(
        parse_detector(detector, link.bits_per_symbol),
        None if pending.will_hold(user_path(scaling)) else build_scaling(scaling),
        decoder=build_decoder(options | {"rule": options["rule"] or "fixed-min-star"}),
    )

    def check() -> None:
        check_options(snr, 0, 1, seed=seed)
        check_vectors(link, receiver, frames)
        if out.exists() and not out.is_dir():
            raise ValueError(f"--out {out} is a file; name a folder")

    def run() -> None:
        check()
        announce(link, [receiver], seed, backend)
        if is_leader():
            with use_backend(backend):
                count = write_vectors(link, receiver, snr, frames, out, seed)
            say(f"Saved {count} files, which {out / MANIFEST} lists")

    return Plan(run, check)
