"""`mpmht distil`: a trained scaling as a small table."""

from pathlib import Path
from typing import Any

import click

from ldpc.runtime.checks import check_integer, user_path
from mpmht_jax.cli import flags
from mpmht_jax.cli.plans import Pending, Plan, Planned, check_fit
from mpmht_jax.cli.runtime import say, start


@click.command(cls=Planned)
@flags.link
@flags.detector
@click.option("--scaling", required=True, help="The trained file to distil.")
@click.option("--ranks", default=8, show_default=True, help="Rows of the table.")
@click.option("--magnitudes", default=8, show_default=True, help="Its columns.")
@click.option("--snr", type=float, help="One SNR in dB.  [default: that of the training]")
@flags.count("--frames", 1024, "Frames to average over.")
@flags.seed_and_backend
@click.option("--out", type=user_path, metavar="FILE.json", required=True, help="The table's file.")
@click.option("--overwrite", is_flag=True, help="Replace a different file at --out.")
def distil(
    pending: Pending,
    detector: str,
    scaling: str,
    snr: float | None,
    out: Path,
    overwrite: bool,
    **options: Any,
) -> Plan:
    """Turn a trained scaling into a table of gains by rank and magnitude.

    \b
      mpmht distil --link 8x8-qpsk --scaling network.json --out table.json
    """
    start()
    import numpy as np

    from mpmht_jax.cli.links import build_link
    from mpmht_jax.cli.receivers import build_scaling
    from mpmht_jax.core.catalogues import parse_detector
    from mpmht_jax.core.hosts import from_leader
    from mpmht_jax.receiver.receiver import Receiver
    from mpmht_jax.receiver.scalings.table import TableScaling
    from mpmht_jax.training.distillation import distil as fit
    from mpmht_jax.training.trained import read_trained

    link, table = build_link(options), TableScaling(options.pop("ranks"), options.pop("magnitudes"))
    receiver = Receiver(
        parse_detector(detector, link.bits_per_symbol), build_scaling(scaling, pending)
    )
    del options["quiet"]

    def check() -> None:
        check_integer("frames", options["frames"], 1, 2**20)
        check_fit(link, [receiver], options["backend"])

    def save(found: Any) -> None:
        if overwrite or not out.exists():
            return found.save(out)
        if (
            stored := read_trained(out)
        ).notation != found.notation or stored.config != found.config:
            raise ValueError(f"{out} holds another scaling; add --overwrite, or name another file")

    def run() -> None:
        found = fit(link, receiver, snr, table, **options)
        from_leader(lambda: save(found))
        say("Gains, with rank downwards and magnitude to the right")
        for row in np.asarray(found.scaling.gains):
            say(" ".join(f"{gain:5.2f}" for gain in row))
        say(f"Saved {out}")

    return Plan(run, check)
